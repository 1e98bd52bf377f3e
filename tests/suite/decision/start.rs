//! What keeps a program with decisions from starting.

use dewdrop::prelude::*;
use dewdrop::{Builder, ErrorKind};

use super::school::{self, Seats, Wallet};
use crate::support::{WithoutTransactions, assert_mentions, scan};

mod stray {
    use super::*;

    #[command]
    struct Look(String);

    #[decision]
    fn look(cmd: &Look, #[model(id = cmd.0)] _wallet: &Wallet) {}
}

mod empty {
    use super::*;

    #[decision_model]
    #[derive(Default)]
    struct Nothing;

    #[command]
    struct Look;

    #[decision]
    fn look(_: &Look, #[model] _nothing: &Nothing) {}
}

mod needy {
    use super::*;

    #[command]
    pub struct Look {
        pub course: String,
    }

    #[decision]
    fn look(_: &Look, #[model] seats: &Seats, extra: Inject<u32>) -> Reply<u32, ()> {
        Reply::new(seats.capacity + *extra, ())
    }
}

mod only_tags {
    use super::*;

    #[event]
    pub struct Noted(#[tag] pub u32);
}

async fn refused(builder: Builder, mentions: &[&str]) {
    let error = builder.start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Configuration);
    assert_mentions(error, mentions);
}

#[tokio::test]
async fn a_store_with_no_tags_runs_no_decision() {
    let store = WithoutTransactions::default;
    refused(
        scan(school::MODULE).store(store()),
        &["`suite::decision::school::take_seat`", "use SQLite"],
    )
    .await;
    let app = scan("decision::start::only_tags").store(store()).start().await.unwrap();
    app.publish(only_tags::Noted(1)).await.unwrap();
}

#[tokio::test]
async fn a_decision_needs_its_aggregates_its_handlers_and_its_values() {
    refused(
        scan("decision::start::stray"),
        &["stray::look", "Wallet", "not part of this application"],
    )
    .await;
    refused(scan("decision::start::empty"), &["empty::Nothing", "handles no event"]).await;
    refused(scan("decision::start::needy"), &["needy::look", "Inject<u32>"]).await;
    let namesakes = scan("decision::start::needy").scan("suite::decision::start::stray");
    refused(namesakes, &["needy::look", "stray::look", "would share idempotency keys"]).await;
    refused(scan(school::MODULE).decision_cache(0), &["decision_cache"]).await;
}

#[tokio::test]
async fn a_model_comes_with_the_decision_that_takes_it() {
    let app = scan("decision::start::needy").provide(1_u32).start().await.unwrap();
    school::define(&app, "a", 4).await;
    assert_eq!(
        app.execute_command(needy::Look { course: "a".into() }).await.unwrap().into_reply(),
        5
    );
}
