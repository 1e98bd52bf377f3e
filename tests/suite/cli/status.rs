//! `dewdrop status`, against what the application itself counts.

use std::time::Duration;

use dewdrop::prelude::*;
use serde_json::json;

use super::copying::status_of;
use crate::sql_model::inline_errors::{self, names::Claim};
use crate::support::Backend;

#[event]
struct Began {
    id: u8,
}

#[event]
struct Ended {
    id: u8,
}

#[event]
struct Unrelated;

#[saga]
#[derive(Default)]
struct Wait;

#[saga]
impl Wait {
    #[saga_event_handler(init, association_property = id)]
    fn began(&mut self, _: &Began, saga: &mut SagaContext) {
        saga.schedule_deadline("late", Duration::from_secs(3600));
    }

    #[saga_event_handler(association_property = id, end)]
    fn ended(&mut self, _: &Ended) {}

    #[deadline_handler(name = "late")]
    fn late(&mut self) {}
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_counts_the_timers_and_the_events_that_are_really_waiting() {
    let backend = Backend::sqlite_file().await;
    let app = backend.builder("cli::status").stream_prefix("eu.north").start().await.unwrap();
    for id in 0..5 {
        app.publish(Began { id }).await.unwrap();
    }
    app.publish(Ended { id: 0 }).await.unwrap();
    let saga = app.processor("Wait").unwrap();
    saga.caught_up().await.unwrap();
    saga.stop().await.unwrap();
    app.publish(Unrelated).await.unwrap();
    app.publish(Ended { id: 1 }).await.unwrap();
    app.publish(Unrelated).await.unwrap();

    let status = status_of(&backend, "eu.north.Wait").await;
    assert_eq!(json!([status["timers"], status["sagas"], status["behind"]]), json!([4, 4, 1]));
    assert_eq!(saga.status().await.unwrap().lag(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_inline_model_is_not_behind_the_events_of_others() {
    let backend = Backend::sqlite_file().await;
    let app = inline_errors::start(&backend).await;
    app.execute_command(Claim { id: 1, name: "ada".into() }).await.unwrap();
    backend.start("cli::status").await.publish(Unrelated).await.unwrap();
    assert_eq!(status_of(&backend, "Names").await["behind"], 0);
}

#[cfg(feature = "amqp")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_forwarder_with_any_name_is_behind_every_event() {
    let backend = Backend::sqlite_file().await;
    let app = backend.builder("cli::status").run_processors(false).start().await.unwrap();
    let broker = dewdrop::amqp::Broker::new("amqp://127.0.0.1").unwrap();
    broker.forward_if(&app, "to-broker.v2", "out", |_| false).await.unwrap();
    app.publish(Unrelated).await.unwrap();
    assert_eq!(status_of(&backend, "to-broker.v2").await["behind"], 1);
}
