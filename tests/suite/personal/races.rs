//! Erasures and first keys that meet other work, or are cut short.

use dewdrop::Personal;
use dewdrop_testkit::{Call, Fault, Gate};
use futures_util::future::join_all;

use super::members::{MEMBERS, Member, Name, name, names, roll, shown, with_two};
use super::raw;
use crate::processor::brisk;
use crate::support::{Backend, eventually};

on_every_store!(
    two_nodes_make_one_key_for_a_subject,
    a_value_read_before_stays_erased_and_a_new_one_gets_a_new_key,
    a_command_in_flight_and_a_load_under_way_end_erased,
    an_erasure_that_is_cut_short_at_any_step_finishes_by_itself,
);

async fn two_nodes_make_one_key_for_a_subject(backend: Backend) {
    let nodes = [backend.start(MEMBERS).await, backend.start(MEMBERS).await];
    let command = |n: usize| {
        let name = Personal::new(n / 2, format!("v{n}"));
        nodes[n % 2].execute_command(Name { member_id: format!("m{n:02}"), name })
    };
    let receipts = join_all((0..20).map(|n| command(n).into_future())).await;
    let last = receipts.into_iter().map(|receipt| receipt.unwrap().position()).max().unwrap();
    assert_eq!(raw::secrets(&backend).await.len(), 10);
    assert_eq!(raw::slots(&backend, "hashKey").await.len(), 1);

    let erasures = (1..10).map(|subject| nodes[subject % 2].erase(subject));
    join_all(erasures).await.into_iter().for_each(Result::unwrap);
    for node in &nodes {
        node.execute_query(super::members::Roll {}).after(last).await.unwrap();
        assert_eq!(roll(node).await, format!("v0 v1{}", " -".repeat(18)));
    }
}

async fn a_value_read_before_stays_erased_and_a_new_one_gets_a_new_key(backend: Backend) {
    let (app, other) = (with_two(backend.builder(MEMBERS)).await, backend.start(MEMBERS).await);
    let read = other.load::<Member>("a").await.unwrap().unwrap().names[0].clone();
    let derived = read.map(|name| name.to_uppercase());
    let made = name("a", "Ada");
    app.execute_command(made.clone()).await.unwrap();
    let made_from = made.name.map(String::clone);
    for subject in ["a", "a", "never seen"] {
        app.erase(subject).await.unwrap();
    }
    assert_eq!(raw::erasures(&backend).await.len(), 1);

    other.execute_command(name("a", "Anew")).await.unwrap();
    assert!(made.name.is_erased());
    for name in [read, derived, made.name, made_from] {
        other.execute_command(Name { member_id: "a".into(), name }).await.unwrap();
    }
    assert_eq!(names(&app, "a").await.unwrap(), "- - Anew - - - -");
    app.erase("a").await.unwrap();
    assert_eq!(names(&other, "a").await.unwrap(), "- - - - - - -");
    assert_eq!(names(&other, "b").await.unwrap(), "Bob");
}

async fn a_command_in_flight_and_a_load_under_way_end_erased(backend: Backend) {
    let eraser = with_two(backend.builder(MEMBERS)).await;
    let (app, store) = backend.start_faulty(MEMBERS).await;
    let gate = Gate::new();
    store.inject(Call::Append, 1, Fault::Hold(gate.clone()));
    let command = tokio::spawn(app.execute_command(name("a", "Late")).into_future());
    gate.reached().await;
    eraser.erase("a").await.unwrap();
    gate.open();
    command.await.unwrap().unwrap();
    assert_eq!(names(&app, "a").await.unwrap(), "- -");
    assert_eq!(roll(&app).await, "- Bob");

    // The node has read the events, and is about to read their key. Its model is being built too.
    let store = dewdrop_testkit::FaultyStore::around(backend.open().await);
    let lazy = backend.builder(MEMBERS).exclude("suite::personal::members").register::<Member>();
    let app = lazy.store(store.clone()).start().await.unwrap();
    let gate = Gate::new();
    store.inject_always(Call::ReadSlot, Fault::Hold(gate.clone()));
    let load = tokio::spawn(app.load::<Member>("b").into_future());
    gate.reached().await;
    eraser.erase("b").await.unwrap();
    gate.open();
    assert_eq!(shown(&load.await.unwrap().unwrap().unwrap().names[0]), "-");
}

async fn an_erasure_that_is_cut_short_at_any_step_finishes_by_itself(backend: Backend) {
    for (step, call, nth) in
        [(0, Call::Append, 1), (1, Call::WriteSlot, 1), (2, Call::WriteSlot, 2)]
    {
        for (subject, fault) in [("x", Fault::LoseRequest), ("y", Fault::LoseReply)] {
            let is_recorded = step > 0 || subject == "y";
            let (app, store) = backend.start_faulty(MEMBERS).await;
            let subject = format!("{subject}{step}");
            let others = raw::secrets(&backend).await;
            app.execute_command(name(&subject, "Ann")).await.unwrap();
            let key = raw::secrets(&backend).await.into_iter().find(|key| !others.contains(key));
            store.inject(call, nth, fault);
            let outcome = app.erase(&subject).await;
            // From here on the node is as good as dead.
            store.inject_always(Call::WriteSlot, Fault::Fail);
            if outcome.is_ok() {
                assert!(!raw::bytes_of(&backend).await.contains(key.as_ref().unwrap()));
            }
            let _may_fail = app.shutdown().await;

            let app = backend.start(MEMBERS).await;
            let is_stored = raw::bytes_of(&backend).await.contains(&key.unwrap());
            let expected =
                if is_recorded || outcome.is_ok() { ("-", false) } else { ("Ann", true) };
            assert_eq!((&*names(&app, &subject).await.unwrap(), is_stored), expected, "{subject}");
            app.shutdown().await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_running_node_finishes_what_a_dead_one_has_begun() {
    let backend = Backend::memory().await;
    let survivor = with_two(brisk(backend.builder(MEMBERS))).await;
    let (app, store) = backend.start_faulty(MEMBERS).await;
    store.inject_always(Call::WriteSlot, Fault::Fail);
    let error = app.erase("a").await.unwrap_err();
    crate::support::assert_mentions(error, &["the subject is erased", "repeat the call"]);
    assert_eq!(roll(&survivor).await, "- Bob");
    eventually(async || raw::secrets(&backend).await.len() == 1).await;
}

#[tokio::test]
async fn a_model_that_is_being_built_again_takes_in_the_next_erasure() {
    let backend = Backend::memory().await;
    let eraser = with_two(backend.builder(MEMBERS)).await;
    eraser.execute_command(name("c", "Cy")).await.unwrap();
    let (app, store) = backend.start_faulty(MEMBERS).await;
    assert_eq!(roll(&app).await, "Ann Bob Cy");
    let gate = Gate::new();
    store.inject_always(Call::ReadLog, Fault::Hold(gate.clone()));
    eraser.erase("a").await.unwrap();
    let asked = tokio::spawn(async move { (roll(&app).await, app) });
    gate.reached().await;
    eraser.erase("b").await.unwrap();
    gate.open();
    let (during, app) = asked.await.unwrap();
    assert!(!during.contains("Ann"), "{during}");
    assert_eq!(roll(&app).await, "- - Cy");
}

/// SQLite moves rows between pages as a table grows, which could leave copies of keys behind.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_erased_key_stays_in_sqlites_files_after_many_were_made() {
    let backend = Backend::sqlite_file().await;
    let app = backend.start(MEMBERS).await;
    let commands = (0..600).map(|n| app.execute_command(name(&n.to_string(), "Ann")).into_future());
    join_all(commands).await.into_iter().for_each(|receipt| drop(receipt.unwrap()));
    let keys = raw::secrets(&backend).await;
    join_all((0..600).step_by(2).map(|n| app.erase(n))).await.into_iter().for_each(Result::unwrap);
    let bytes = raw::bytes_of(&backend).await;
    let starts = bytes.match_indices(r#"{"secret":""#).map(|(at, text)| at + text.len());
    let found: std::collections::HashSet<_> =
        starts.filter_map(|at| bytes.get(at..at + keys[0].len())).collect();
    assert_eq!(keys.iter().filter(|key| found.contains(key.as_str())).count(), 300);
}

#[tokio::test]
async fn a_node_that_seldom_polls_opens_nothing_that_it_had_read_ahead() {
    let backend = Backend::sqlite_file().await;
    let builder = backend.builder(MEMBERS).poll_interval(std::time::Duration::from_secs(600));
    let (app, eraser) = (with_two(builder).await, backend.start(MEMBERS).await);
    let mut events = app.subscribe::<super::members::Named>().after(dewdrop::Position::START);
    assert_eq!(shown(&events.next().await.unwrap().unwrap().0.name), "Ann");
    eraser.erase("b").await.unwrap();
    assert_eq!(shown(&events.next().await.unwrap().unwrap().0.name), "-");
}
