//! The warnings at start about handlers that nothing reaches.

use dewdrop::prelude::*;

use crate::bank::{Account, Deposited};
use crate::support::{Log, assert_mentions, scan};

#[event]
struct Imported {
    account_id: String,
}

macro_rules! counting_model {
    ($name:ident, $($stream:tt)*) => {
        #[read_model]
        #[stream($($stream)*)]
        #[derive(Default)]
        struct $name(u32);

        #[read_model]
        impl $name {
            #[event_handler]
            fn deposited(&mut self, _: &Deposited) {
                self.0 += 1;
            }

            #[event_handler]
            fn imported(&mut self, _: &Imported) {
                self.0 += 1;
            }
        }
    };
}

counting_model!(Misspelt, name = "Accounts");
counting_model!(ByCategory, Account);
counting_model!(ByType, Deposited);

#[saga]
#[derive(Default)]
struct Retired;

#[saga]
impl Retired {
    #[saga_event_handler(association_property = account_id, end)]
    fn deposited(&mut self, _: &Deposited) {}
}

#[tokio::test]
async fn a_missing_stream_and_a_missing_init_are_warned_of_and_nothing_else() {
    let log = Log::capture();
    scan("bank").scan(module_path!()).start().await.unwrap();
    let text = log.text();
    let warnings: Vec<_> = text.lines().filter(|line| line.contains("WARN")).collect();
    assert_eq!(warnings.len(), 2, "{text}");
    assert_mentions(warnings[0], &["Misspelt", "`Deposited`", r#"#[stream(name = "Account")]"#]);
    assert_mentions(warnings[1], &["nothing starts", "Retired", "`init`"]);
}
