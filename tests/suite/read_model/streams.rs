//! The options of `#[stream]` and `#[read_model]`.

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, FaultyStore};

use crate::bank::*;
use crate::support::{Backend, Journal, assert_mentions, eventually, scan};

on_every_store!(
    each_stream_type_selects_its_events,
    unsubscribed_streams_wait_for_a_query_or_a_subscribed_event,
    a_model_resumes_where_it_says
);

/// A model that lists the amounts of the deposits that it gets, and notes each in the journal.
macro_rules! amounts {
    ($module:ident, $(#[$attribute:meta])*) => {
        pub mod $module {
            use super::*;

            #[query]
            pub struct Ask(#[aggregate_id] pub String);

            $(#[$attribute])*
            #[derive(Default)]
            pub struct Amounts(Vec<i64>, Option<Journal>);

            #[read_model]
            impl Amounts {
                #[event_handler]
                fn deposited(&mut self, event: &Deposited, journal: Inject<Journal>) {
                    self.0.push(event.amount);
                    self.1.insert((*journal).clone()).note(event.amount);
                }

                #[query_handler]
                fn ask(&self, _: &Ask) -> Vec<i64> {
                    self.0.clone()
                }
            }

            impl Drop for Amounts {
                fn drop(&mut self) {
                    self.1.iter().for_each(|journal| journal.note("dropped"));
                }
            }

            #[allow(dead_code)]
            pub async fn ask(app: &Dewdrop, id: &str) -> Vec<i64> {
                app.execute_query(Ask(id.into())).await.unwrap()
            }
        }
    };
}

amounts!(by_type, #[read_model] #[stream(name = "Deposited", stream_type = Event)]);
amounts!(by_id, #[read_model] #[stream(Account, stream_type = Aggregate)]);
amounts!(newest, #[read_model] #[stream(name = "Account", subscribed = false, direction = Backward, limit = 3)]);
amounts!(newest_by_id, #[read_model] #[stream(name = "Account", stream_type = Aggregate, subscribed = false, direction = Backward)]);
amounts!(mixed, #[read_model] #[stream(name = "Account", subscribed = false)] #[stream(name = "Other")]);
amounts!(kept, #[read_model(ephemeral)] #[stream(Account)]);
amounts!(brief, #[read_model(ephemeral, destroy_after = "60m")] #[stream(Account)]);
amounts!(once, #[read_model(ephemeral, destroy_immediately)] #[stream(Account)]);

async fn start(builder: dewdrop::Builder, modules: &[&str]) -> (Dewdrop, Journal) {
    let journal = Journal::default();
    let builder = modules.iter().fold(builder, |builder, module| {
        builder.scan(format!("suite::read_model::streams::{module}"))
    });
    (builder.provide(journal.clone()).start().await.unwrap(), journal)
}

async fn each_stream_type_selects_its_events(backend: Backend) {
    let (app, _) = start(
        backend.builder("bank").model_instances(1),
        &["by_type", "by_id", "newest", "newest_by_id"],
    )
    .await;
    assert!(newest::ask(&app, "a").await.is_empty() && by_type::ask(&app, "a").await.is_empty());
    open_with(&app, "a", 1).await;
    open_with(&app, "b", 2).await;
    assert_eq!(by_id::ask(&app, "a").await, [1]);
    open_with(&backend.builder("bank").stream_prefix("other").start().await.unwrap(), "a", 99)
        .await;
    app.publish(deposited("c", 3)).await.unwrap();
    for (id, amount) in [("a", 4), ("b", 5)] {
        app.execute_command(deposit(id, amount)).await.unwrap();
    }
    assert_eq!(by_type::ask(&app, "").await, [1, 2, 3, 4, 5]);
    assert_eq!(
        (by_id::ask(&app, "a").await, by_id::ask(&app, "b").await, by_id::ask(&app, "z").await),
        (vec![1, 4], vec![2, 5], vec![])
    );
    assert_eq!(
        (newest::ask(&app, "").await, newest_by_id::ask(&app, "a").await),
        (vec![5, 4, 2], vec![4, 1])
    );
    backend.start("bank").await.execute_command(deposit("a", 6)).await.unwrap();
    assert_eq!(
        (newest::ask(&app, "").await, by_id::ask(&app, "a").await),
        (vec![6, 5, 4], vec![1, 4, 6])
    );
    assert_mentions(
        app.execute_query(by_id::Ask(String::new())).await.unwrap_err(),
        &["by_id::Amounts", "empty"],
    );
}

async fn unsubscribed_streams_wait_for_a_query_or_a_subscribed_event(backend: Backend) {
    let (app, journal) = start(backend.builder("bank"), &["mixed"]).await;
    open_with(&app, "a", 1).await;
    assert_eq!((balance(&app, "a").await, journal.entries().len()), (Some(1), 0));
    backend.write_raw("Other-1", "Deposited", r#"{"accountId":"o","amount":2}"#, "").await;
    app.execute_command(deposit("a", 3)).await.unwrap();
    eventually(async || journal.entries().len() >= 2).await;
    assert_eq!(
        (balance(&app, "a").await, journal.entries()),
        (Some(4), vec!["1".into(), "2".into()])
    );
    assert_eq!(mixed::ask(&app, "").await, [1, 2, 3]);
}

#[tokio::test]
async fn an_ephemeral_model_is_built_by_its_first_query_and_kept() {
    let (app, journal) = start(scan("bank"), &["kept"]).await;
    open_with(&app, "a", 1).await;
    assert_eq!((balance(&app, "a").await, journal.entries().len()), (Some(1), 0));
    assert_eq!(kept::ask(&app, "").await, [1]);
    app.execute_command(deposit("a", 2)).await.unwrap();
    eventually(async || journal.entries() == ["1", "2"]).await;
    assert_eq!((kept::ask(&app, "").await, journal.entries().len()), (vec![1, 2], 2));
}

#[tokio::test(start_paused = true)]
async fn ephemeral_models_are_destroyed_as_they_ask() {
    let (app, journal) =
        start(scan("bank").poll_interval(Duration::from_secs(600)), &["brief"]).await;
    open_with(&app, "a", 1).await;
    for (minutes, expected) in [(59, &["1"][..]), (59, &["1"]), (61, &["1", "dropped"])] {
        assert_eq!(brief::ask(&app, "").await, [1]);
        tokio::time::advance(Duration::from_secs(minutes * 60)).await;
        eventually(async || journal.entries() == expected).await;
    }
    let (app, journal) = start(scan("bank"), &["once"]).await;
    open_with(&app, "a", 1).await;
    for rounds in 1..3 {
        assert_eq!(once::ask(&app, "").await, [1]);
        eventually(async || journal.entries() == ["1", "dropped"].repeat(rounds)).await;
    }
}

amounts!(second, #[read_model] #[stream(Account)]);

#[tokio::test]
async fn models_share_their_pass_over_the_log_at_start() {
    let backend = Backend::memory().await;
    let history = (opened("a"), vec![deposited("a", 1); 5000]);
    backend
        .start("bank")
        .await
        .append::<Account>("a", ExpectedRevision::Any, history)
        .await
        .unwrap();
    let store = FaultyStore::around(backend.open().await);
    let (app, _) = start(scan("bank").store(store.clone()), &["by_type", "second"]).await;
    assert_eq!(
        (by_type::ask(&app, "").await.len(), second::ask(&app, "").await.len()),
        (5000, 5000)
    );
    assert_eq!((balance(&app, "a").await, store.calls(Call::ReadLog)), (Some(5000), 3));
    app.execute_command(deposit("a", 1)).await.unwrap();
    assert_eq!(
        (balance(&app, "a").await, store.calls(Call::ReadLog)),
        (Some(5001), 3),
        "its own events are not read back"
    );
}

pub mod resuming {
    use super::*;

    pub struct Saved(pub Option<Position>);
    pub struct Ready;

    #[read_model]
    #[stream(name = "Account")]
    #[stream(name = "Other")]
    #[derive(Default)]
    pub struct Export;

    #[read_model]
    impl Export {
        #[stream_start_position(name = "Account")]
        async fn resume(&self, saved: Inject<Saved>) -> Result<Option<Position>, String> {
            Ok(saved.0)
        }

        #[event_handler]
        async fn deposited(
            &self,
            event: &Deposited,
            context: &EventContext,
            journal: Inject<Journal>,
        ) {
            journal.note(format!("{} {}", event.amount, context.is_replay()));
        }

        #[query_handler]
        fn ready(&self, _: &Ready) {}
    }
}

async fn a_model_resumes_where_it_says(backend: Backend) {
    let writer = backend.start("bank").await;
    backend.write_raw("Other-1", "Deposited", r#"{"accountId":"o","amount":9}"#, "").await;
    let saved = open_with(&writer, "a", 1).await.position();
    writer.execute_command(deposit("a", 2)).await.unwrap();
    let (app, journal) =
        start(backend.builder("bank").provide(resuming::Saved(Some(saved))), &["resuming"]).await;
    app.execute_query(resuming::Ready).await.unwrap();
    app.execute_command(deposit("a", 3)).await.unwrap();
    app.shutdown().await.unwrap();
    assert_eq!(journal.entries(), ["9 true", "2 true", "3 false"]);

    let (app, _) = start(
        backend.builder("bank").provide(resuming::Saved(Some((1 << 60).into()))),
        &["resuming"],
    )
    .await;
    assert_mentions(
        app.execute_query(resuming::Ready).await.unwrap_err(),
        &["Export::resume", "past the end"],
    );
}
