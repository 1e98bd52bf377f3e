//! Which components an application has, and how `start()` refuses a set that does not fit.

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::{Builder, ErrorKind};

use crate::bank::{self, Balance, Balances};
use crate::support::{assert_mentions, scan};

async fn refusal(builder: Builder) -> dewdrop::Error {
    let error = builder.start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Configuration, "{error}");
    error
}

mod twin_aggregate {
    #[dewdrop::aggregate(name = "Account")]
    #[derive(Default)]
    pub struct Other(#[aggregate_id] u8);
}

mod twin_event {
    #[dewdrop::event(alias = "Opened")]
    pub struct Started;
}

mod twin_handler {
    use super::*;

    #[command]
    pub struct Ping(#[aggregate_id] u8);

    #[aggregate]
    #[derive(Default)]
    pub struct Bell(#[aggregate_id] u8);

    #[command_handler]
    fn ring(_: &Bell, _: &Ping) {}

    pub mod drafts {
        use super::*;

        #[command_handler]
        fn ring_again(_: &Bell, _: &Ping) {}
    }
}

mod needy {
    use super::*;

    pub struct Mailer;
    pub struct Ask;

    #[read_model]
    #[stream(name = "Mail")]
    #[derive(Default)]
    pub struct Outbox;

    #[read_model]
    impl Outbox {
        #[query_handler]
        fn ask(&self, _: &Ask, _: Inject<Dewdrop>, _: Inject<Mailer>) {}
    }
}

#[tokio::test]
async fn two_components_with_one_name_are_both_named() {
    let with = |module: &str| scan("bank").scan(format!("suite::component::discovery::{module}"));
    assert_mentions(
        refusal(with("twin_aggregate")).await,
        &["bank::Account", "twin_aggregate::Other"],
    );
    assert_mentions(refusal(with("twin_event")).await, &["bank::Opened", "twin_event::Started"]);
    assert_mentions(
        refusal(with("twin_handler")).await,
        &["twin_handler::ring`", "drafts::ring_again", "Ping"],
    );
    with("twin_handler")
        .exclude("suite::component::discovery::twin_handler::drafts")
        .start()
        .await
        .unwrap();
}

#[tokio::test]
async fn a_missing_value_is_named() {
    assert_mentions(
        refusal(scan("component::discovery::needy")).await,
        &["Outbox::ask", "needy::Mailer", ".provide("],
    );
    scan("component::discovery::needy")
        .provide(needy::Mailer)
        .start()
        .await
        .unwrap()
        .execute_query(needy::Ask)
        .await
        .unwrap();
}

#[tokio::test]
async fn a_scan_matches_whole_module_names() {
    assert_mentions(refusal(scan("ban")).await, &["suite::ban", "use that_crate as _"]);
}

#[tokio::test]
async fn register_wins_over_the_scan() {
    let app = scan("bank").exclude("suite::bank").register::<Balances>().start().await.unwrap();
    assert_eq!(app.execute_query(Balance("a".into())).await.unwrap(), None);
    assert_mentions(
        app.execute_command(bank::open("a")).await.unwrap_err(),
        &["bank::Open", "not part of this application"],
    );
}

#[tokio::test]
async fn wrong_settings_are_refused() {
    assert_mentions(refusal(scan("bank").stream_prefix("eu-west")).await, &["eu-west", "dash"]);
    assert_mentions(refusal(scan("bank").command_queue(0)).await, &["command_queue"]);
    assert_mentions(refusal(scan("bank").aggregate_cache(usize::MAX)).await, &["aggregate_cache"]);
    assert_mentions(refusal(scan("bank").poll_interval(Duration::ZERO)).await, &["poll_interval"]);
    assert_mentions(refusal(scan("bank").correlate(["commitId"])).await, &["commitId"]);
}

#[tokio::test]
async fn a_wrong_url_is_explained_and_never_echoed() {
    for (url, advice) in [
        ("bank.db", "no scheme"),
        ("user:hunter2@host://x", "no scheme"),
        ("mysql://user:hunter2@localhost/bank", "`mysql://` is not a kind of store"),
        ("memory://name", "clone a `MemoryStore`"),
        ("sqlite://", "file's path"),
        ("sqlite://bank.db?mode=ro", "take out `mode=ro`"),
        ("sqlite:bank.db?key=hunter2", "\"key\""),
        #[cfg(not(feature = "postgres"))]
        ("postgres://user:hunter2@localhost/bank", "feature `postgres`"),
        #[cfg(not(feature = "eventstore"))]
        ("esdb://user:hunter2@localhost", "feature `eventstore`"),
    ] {
        let error = refusal(scan("bank").store(url)).await;
        assert!(!format!("{error:?}").contains("hunter2"));
        assert_mentions(error, &[advice]);
    }
}

#[tokio::test]
async fn dropping_the_last_handle_frees_the_application() {
    let provided = std::sync::Arc::new(());
    let app = scan("bank").provide(provided.clone()).start().await.unwrap();
    bank::open_with(&app.clone(), "a", 1).await;
    assert_eq!(bank::balance(&app, "a").await, Some(1));
    drop(app);
    crate::support::eventually(async || std::sync::Arc::strong_count(&provided) == 1).await;
}
