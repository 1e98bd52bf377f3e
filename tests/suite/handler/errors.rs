//! What becomes of a handler's error, and of its causes.

use anyhow::Context as _;
use dewdrop::prelude::*;

use crate::support::{Backend, Log, assert_mentions, eventually, scan};

#[derive(Debug, thiserror::Error)]
enum Outer {
    #[error("cannot mail")]
    Silent(#[source] std::io::Error),
    #[error("cannot mail: {0}")]
    Quoting(#[source] std::io::Error),
}

fn root() -> std::io::Error {
    std::io::Error::other("port closed")
}

#[event]
struct Derived(bool);
#[event]
struct Boxed;
#[event]
struct Wrapped;
#[event]
struct Sends;
#[event]
struct Executes;

#[command]
struct Refuse(#[aggregate_id] u8);

#[aggregate]
#[derive(Default)]
struct Strict(#[aggregate_id] u8);

#[command_handler]
fn refuse(_: &Strict, _: &Refuse) -> anyhow::Result<()> {
    Err(root()).context("cannot charge")
}

#[event_processor]
#[derive(Default)]
struct Failing;

#[event_processor]
impl Failing {
    #[event_handler(retry = 0)]
    fn derived(&self, event: &Derived) -> Result<(), Outer> {
        Err(if event.0 { Outer::Quoting(root()) } else { Outer::Silent(root()) })
    }

    #[event_handler(retry = 0)]
    fn boxed(&self, _: &Boxed) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Err(Outer::Silent(root()).into())
    }

    #[event_handler(retry = 0)]
    async fn wrapped(&self, _: &Wrapped) -> anyhow::Result<()> {
        Err(Outer::Silent(root())).context("no welcome")
    }

    #[event_handler(retry = 0)]
    fn sends(&self, _: &Sends, context: &EventContext) {
        context.send(Refuse(1));
    }

    #[event_handler(retry = 0)]
    async fn executes(&self, _: &Executes, context: &EventContext) -> Result<(), dewdrop::Error> {
        context.execute(Refuse(1)).await?;
        Ok(())
    }
}

async fn assert_parked_with(event: impl dewdrop::Event, ending: &str) {
    let log = Log::capture();
    let app = scan("handler::errors").start().await.unwrap();
    app.publish(event).await.unwrap();
    let processor = app.processor("Failing").unwrap();
    eventually(async || !processor.dead_letters().await.unwrap().is_empty()).await;
    let error = processor.dead_letters().await.unwrap()[0].error().to_owned();
    assert!(error.ends_with(ending) && error.matches("port closed").count() == 1, "{error}");
    eventually(async || log.text().contains(ending)).await;
}

#[tokio::test]
async fn the_log_and_the_dead_letter_have_every_cause_once() {
    assert_parked_with(Derived(false), "cannot mail: port closed").await;
    assert_parked_with(Derived(true), "cannot mail: port closed").await;
    assert_parked_with(Boxed, "cannot mail: port closed").await;
    assert_parked_with(Wrapped, "no welcome: cannot mail: port closed").await;
    assert_parked_with(Sends, "cannot charge: port closed").await;
    assert_parked_with(Executes, "cannot charge: port closed").await;
}

#[event(version = 2)]
struct Renewed;

#[upcaster(event = Renewed, from = 1)]
fn renew(_: serde_json::Value) -> Result<Renewed, Outer> {
    Err(Outer::Silent(root()))
}

#[tokio::test]
async fn an_upcasters_error_has_its_causes() {
    let backend = Backend::memory().await;
    backend.write_raw("Strict-2", "Renewed", "{}", "{}").await;
    let app = backend.start("handler::errors").await;
    assert_mentions(app.load::<Strict>(2).await.err().unwrap(), &["cannot mail: port closed"]);
}

#[tokio::test]
async fn a_refusal_keeps_its_causes_out_of_the_text_that_callers_are_shown() {
    let app = scan("handler::errors").start().await.unwrap();
    let error = dewdrop::Error::from(app.execute_command(Refuse(1)).await.unwrap_err());
    assert_eq!(error.to_string(), "cannot charge");
    assert_eq!(std::error::Error::source(&error).unwrap().to_string(), "port closed");
}
