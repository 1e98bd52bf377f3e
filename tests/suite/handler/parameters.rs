//! Injected trait objects, and handlers whose parts stand under `#[cfg]`.

use std::sync::Arc;

use dewdrop::prelude::*;

use crate::support::{assert_mentions, scan};

trait Greeter: Send + Sync {
    fn word(&self) -> &'static str;
}

struct Polite;

impl Greeter for Polite {
    fn word(&self) -> &'static str {
        "hello"
    }
}

#[command]
struct Greet {
    #[cfg(not(test))]
    #[aggregate_id]
    id: Missing,
    #[cfg(test)]
    #[cfg_attr(all(test, not(windows)), aggregate_id)]
    #[cfg_attr(windows, aggregate_id)]
    id: u8,
}

#[event]
struct Greeted(#[cfg(not(test))] Missing, #[aggregate_id] u8);

#[aggregate]
#[derive(Default)]
struct Door {
    #[cfg(not(test))]
    #[aggregate_id]
    name: String,
    #[cfg(test)]
    #[aggregate_id]
    id: u8,
    greetings: u32,
}

#[aggregate]
impl Door {
    #[cfg_attr(test, command_handler(create_if_missing = true, init = false))]
    fn greet(
        &self,
        _: &Greet,
        #[cfg(not(test))] missing: Inject<Missing>,
        #[cfg(test)] greeter: Inject<dyn Greeter>,
        number: Inject<u32>,
    ) -> Reply<String, Greeted> {
        Reply::new(format!("{} {}", greeter.word(), *number + self.greetings), Greeted(self.id))
    }

    #[cfg_attr(test, event_handler)]
    fn greeted(&mut self, _: &Greeted) {
        self.greetings += 1;
    }

    #[cfg_attr(not(test), event_handler)]
    #[expect(dead_code, reason = "it is no handler in this build")]
    fn unused(&mut self, _: &Greeted) {
        self.greetings += 100;
    }
}

#[tokio::test]
async fn a_handler_has_what_its_conditions_leave_and_takes_a_trait_object() {
    let greeter: Arc<dyn Greeter> = Arc::new(Polite);
    let builder = scan("handler::parameters").provide(greeter).provide(Arc::new(7_u32));
    let app = builder.start().await.unwrap();
    for expected in ["hello 7", "hello 8"] {
        let receipt = app.execute_command(Greet { id: 3 }).await.unwrap();
        assert_eq!((&**receipt.reply(), receipt.events()[0].stream()), (expected, "Door-3"));
    }
}

#[tokio::test]
async fn a_missing_trait_object_is_asked_for_in_an_arc() {
    let error = scan("handler::parameters").provide(Polite).start().await.unwrap_err();
    assert_mentions(error, &["give the builder an `Arc<dyn ", "Greeter>`"]);
}
