//! A release in which every struct has another name, with and without its stored name kept.

use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;

use super::{entries_of, letters, release, settle, start};
use crate::support::{Backend, Journal, Log, assert_mentions, eventually};

on_sql_stores!(
    each_rename_is_warned_of_with_its_remedy,
    kept_names_change_nothing_in_either_order,
    kept_names_change_nothing_side_by_side,
    retired_names_are_not_warned_of,
    a_renamed_model_is_built_again_and_counts_once,
    a_first_model_keeps_the_rows_that_a_user_has_put_in,
);

macro_rules! program {
    (
        $name:ident,
        $event:ident $event_options:tt, $command:ident $command_options:tt,
        $aggregate:ident $aggregate_options:tt, $saga:ident $saga_options:tt,
        $processor:ident $processor_options:tt, $model:ident $model_options:tt,
        $field:ident [$($association:tt)*]
    ) => {
        pub mod $name {
            use super::*;

            #[event $event_options]
            pub struct $event { #[serde(rename = "order")] pub $field: u32, pub cents: i64 }

            #[command $command_options]
            pub struct $command { #[aggregate_id] pub id: u32, pub cents: i64 }

            #[aggregate $aggregate_options]
            #[derive(Default)]
            pub struct $aggregate { #[aggregate_id] id: u32, pub cents: i64 }

            #[aggregate]
            impl $aggregate {
                #[command_handler]
                fn pay(&self, command: &$command) -> $event {
                    $event { $field: self.id, cents: command.cents }
                }

                #[event_handler]
                fn paid(&mut self, event: &$event) {
                    self.cents += event.cents;
                }
            }

            #[saga $saga_options]
            #[derive(Default)]
            pub struct $saga { cents: i64 }

            #[saga]
            impl $saga {
                #[saga_event_handler(init, association_property = $field, $($association)*)]
                fn paid(&mut self, event: &$event, journal: Inject<Journal>) {
                    self.cents += event.cents;
                    journal.note(format!("saga {}", self.cents));
                }
            }

            #[event_processor $processor_options]
            #[derive(Default)]
            pub struct $processor;

            #[event_processor]
            impl $processor {
                #[event_handler]
                fn paid(&self, event: &$event, journal: Inject<Journal>) {
                    journal.note(format!("mail {}", event.cents));
                }
            }

            number_model!(
                $model $model_options,
                set_up = "CREATE TABLE IF NOT EXISTS takings (cents int)",
                reset = "DELETE FROM takings",
                query = "SELECT coalesce(sum(cents), 0) FROM takings",
                paid(event: $event) => format!("INSERT INTO takings VALUES ({})", event.cents),
            );
        }
    };
}

program!(old, Paid(), Pay(), Till(), Order(), Mail(), Takings(), order []);
program!(renamed, Settled(), Settle(), Register(), Fulfilment(), Post(), Revenue(), order []);
program!(components, Paid(), Pay(), Till(), Order(), Mail(), Revenue(), number_of_order []);
program!(event_only, Settled(), Pay(), Till(), Order(), Mail(), Takings(), order []);
program!(
    kept,
    Settled(name = "Paid"),
    Settle(name = "Pay"),
    Register(name = "Till"),
    Fulfilment(name = "Order"),
    Post(name = "Mail"),
    Revenue(name = "Takings"),
    number_of_order[association_key = "order"]
);

/// Runs the old release, which takes 100 and schedules 5 more for `due`.
async fn run_old(backend: &Backend, journal: &Journal, due: SystemTime) {
    let old = start(backend, "renames::old", journal).await;
    old.execute_command(old::Pay { id: 1, cents: 100 }).await.unwrap();
    settle(&old).await;
    old.processor("dewdrop-outbox").unwrap().stop().await.unwrap();
    old.schedule_command(due, old::Pay { id: 1, cents: 5 }).await.unwrap();
    old.shutdown().await.unwrap();
}

fn tomorrow() -> SystemTime {
    SystemTime::now() + Duration::from_secs(86_400)
}

/// The warnings that a release's start logs.
async fn warnings_of(builder: dewdrop::Builder) -> Vec<String> {
    let log = Log::capture();
    builder.start().await.unwrap().shutdown().await.unwrap();
    let is_warning = |line: &&str| line.contains("WARN") && !line.contains("matches nothing");
    log.text().lines().filter(is_warning).map(str::to_owned).collect()
}

async fn each_rename_is_warned_of_with_its_remedy(backend: Backend) {
    let journal = Journal::default();
    run_old(&backend, &journal, tomorrow()).await;
    let warnings = async |module| warnings_of(release(&backend, module, &journal)).await.join("\n");
    assert_eq!(warnings("renames::old").await, "");
    assert_mentions(warnings("renames::event_only").await, &["#[event(alias = \"Paid\")]"]);
    assert_mentions(
        warnings("renames::renamed").await,
        &[
            "#[aggregate(name = \"Till\")]",
            "#[command(name = \"Pay\")]",
            "sagas of the type `Order`",
            "name = \"Order\"",
            "the processor `Mail`",
            "name = \"Mail\"",
            "the SQL read model `Takings`",
            "name = \"Takings\"",
            ".retired([\"Takings\"])",
        ],
    );
    // A rollback leaves the new names behind in turn.
    assert_mentions(warnings("renames::old").await, &["`Post`", "`Revenue`", "needs a reset"]);
    assert_mentions(warnings("renames::components").await, &["association_key = \"order\""]);
}

mod without_sql {
    use super::*;

    on_every_store!(renames_are_warned_of_on_every_store);

    async fn renames_are_warned_of_on_every_store(backend: Backend) {
        let builder = |name| {
            let builder = release(&backend, name, &Journal::default());
            let path = format!("suite::release::{name}");
            builder.exclude(format!("{path}::lite")).exclude(format!("{path}::server"))
        };
        let old = builder("renames::old").start().await.unwrap();
        old.execute_command(old::Pay { id: 1, cents: 100 }).await.unwrap();
        settle(&old).await;
        old.shutdown().await.unwrap();
        // Another application's work is under another prefix.
        let apart = builder("renames::renamed").stream_prefix("other");
        assert_eq!(warnings_of(apart).await, [""; 0]);
        let warnings = warnings_of(builder("renames::event_only")).await;
        assert_mentions(warnings.concat(), &["the type `Paid`"]);
        let warnings = warnings_of(builder("renames::renamed")).await;
        assert_mentions(warnings.concat(), &["the aggregate `Till`", "`Order`", "`Mail`"]);
    }
}

async fn kept_names_change_nothing_in_either_order(backend: Backend) {
    let journal = Journal::default();
    run_old(&backend, &journal, SystemTime::now()).await;
    assert_eq!(warnings_of(release(&backend, "renames::kept", &journal)).await, [""; 0]);
    let new = start(&backend, "renames::kept", &journal).await;
    new.processor("dewdrop-outbox").unwrap().start().await.unwrap();
    eventually(async || new.load::<kept::Register>(1_u32).await.unwrap().unwrap().cents == 105)
        .await;
    settle(&new).await;
    new.shutdown().await.unwrap();

    let old = start(&backend, "renames::old", &journal).await;
    old.execute_command(old::Pay { id: 1, cents: 1 }).await.unwrap();
    settle(&old).await;
    assert_eq!(old::number(&old, &backend, Position::START).await, 106);
    assert_eq!(entries_of(&journal, "saga "), ["100", "105", "106"]);
    assert_eq!(entries_of(&journal, "mail "), ["100", "5", "1"]);
}

async fn kept_names_change_nothing_side_by_side(backend: Backend) {
    let journal = Journal::default();
    let old = start(&backend, "renames::old", &journal).await;
    let new = start(&backend, "renames::kept", &journal).await;
    old.execute_command(old::Pay { id: 1, cents: 100 }).idempotency_key("k").await.unwrap();
    let repeat = new.execute_command(kept::Settle { id: 1, cents: 100 }).idempotency_key("k");
    assert!(repeat.await.unwrap().is_duplicate());
    new.execute_command(kept::Settle { id: 1, cents: 5 }).await.unwrap();
    settle(&new).await;
    assert_eq!(kept::number(&new, &backend, Position::START).await, 105);
    assert_eq!(entries_of(&journal, "saga "), ["100", "105"]);
    assert_eq!(letters(&new).await.len(), 0);
}

async fn retired_names_are_not_warned_of(backend: Backend) {
    let journal = Journal::default();
    run_old(&backend, &journal, tomorrow()).await;
    let retired = ["Till", "Pay", "Order", "Mail", "Takings"];
    let builder = || release(&backend, "renames::renamed", &journal).retired(retired);
    let warnings = warnings_of(builder()).await;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_mentions(&warnings[0], &["`Revenue` is new", "`#[reset_handler]` runs"]);
    assert_eq!(warnings_of(builder()).await, [""; 0]);
}

async fn a_renamed_model_is_built_again_and_counts_once(backend: Backend) {
    let journal = Journal::default();
    run_old(&backend, &journal, tomorrow()).await;
    let node = || start(&backend, "renames::components", &journal);
    let (first, second) = tokio::join!(node(), node());
    assert_eq!(components::number(&first, &backend, Position::START).await, 100);
    first.shutdown().await.unwrap();
    second.shutdown().await.unwrap();
    // Only the first build begins with a reset.
    assert_eq!(components::number(&node().await, &backend, Position::START).await, 100);
}

async fn a_first_model_keeps_the_rows_that_a_user_has_put_in(backend: Backend) {
    let journal = Journal::default();
    // The store has work with no owner, though no SQL read model's checkpoint.
    let without_models = release(&backend, "renames::renamed", &journal)
        .exclude("suite::release::renames::renamed::lite")
        .exclude("suite::release::renames::renamed::server");
    without_models.start().await.unwrap().shutdown().await.unwrap();
    super::execute(&backend, "CREATE TABLE takings (cents int); INSERT INTO takings VALUES (7)")
        .await;
    let app = start(&backend, "renames::old", &journal).await;
    assert_eq!(old::number(&app, &backend, Position::START).await, 7);
}
