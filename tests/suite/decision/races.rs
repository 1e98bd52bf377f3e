//! What gets in between a decision's read and its append, and what does not count.

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault, Gate};
use futures_util::future::join_all;

use super::school::*;
use crate::support::{Backend, Journal};

on_tag_stores!(
    the_last_seat_goes_once_if_it_is_taken_just_before_the_append,
    an_event_that_comes_while_the_handler_runs_is_seen,
    events_that_no_model_reads_cause_no_second_run,
    an_event_that_a_decision_writes_and_does_not_read_reaches_other_models,
    a_refusal_is_checked_against_the_store,
    a_cached_model_is_not_read_again,
    a_large_model_is_not_folded_again_after_another_writer_or_a_repeat,
    a_slow_handler_holds_up_only_what_it_overlaps,
    a_handler_that_waits_for_its_own_model_is_refused,
    a_handler_that_writes_behind_its_own_model_runs_once,
);

#[command]
struct EnrolSlowly {
    course: String,
    student: u32,
}

/// The student's side of one course.
#[decision_model]
#[derive(Default)]
struct Place {
    #[tag]
    course: String,
    #[tag]
    student: u32,
    times: u32,
}

#[decision_model]
impl Place {
    #[event_handler]
    fn enrolled(&mut self, _: &Enrolled) {
        self.times += 1;
    }
}

#[decision]
async fn enrol_slowly(
    command: &EnrolSlowly,
    #[model] place: &Place,
    gate: Inject<Gate>,
    runs: Inject<Journal>,
) -> Result<Enrolled, &'static str> {
    runs.note(place.times);
    gate.pass().await;
    if place.times > 0 { Err("again") } else { Ok(enrolled(&command.course, command.student)) }
}

/// It reads no model.
#[command]
struct Admit(String, u32);

#[decision]
fn admit(command: &Admit) -> Enrolled {
    enrolled(&command.0, command.1)
}

/// Awaits an enrolment in `other` while it has the seats of `course`.
#[command]
struct Nest {
    course: String,
    other: String,
}

#[decision]
async fn nest(command: &Nest, #[model] _seats: &Seats, app: Inject<Dewdrop>) -> Reply<String, ()> {
    let outcome = app.execute_command(enrol(&command.other, 1)).await;
    Reply::new(outcome.map_or_else(|error| error.to_string(), |_| "done".into()), ())
}

/// Stores an event in one of four ways, of which only the last leaves its models alone.
#[command]
struct WriteBehind(u8);

#[decision]
async fn write_behind(
    command: &WriteBehind,
    #[model(course = "a")] _seats: &Seats,
    #[model(id = "x")] _wallet: &Wallet,
    app: Inject<Dewdrop>,
) -> Result<Renamed, dewdrop::Error> {
    match command.0 {
        0 => app.publish(enrolled("a", 1)).await?,
        1 => app.append::<Wallet>("x", ExpectedRevision::Any, posted("x", 1)).await?,
        2 => app.execute_command(Admit("a".into(), 1)).await?,
        _ => app.publish(enrolled("b", 1)).await?,
    };
    Ok(Renamed { course: "a".into() })
}

async fn start(backend: &Backend) -> (Dewdrop, Gate, Journal) {
    let (gate, runs) = (Gate::new(), Journal::default());
    let builder = backend.builder(MODULE).scan(module_path!());
    (builder.provide(gate.clone()).provide(runs.clone()).start().await.unwrap(), gate, runs)
}

fn slowly(course: &str, student: u32) -> EnrolSlowly {
    EnrolSlowly { course: course.into(), student }
}

async fn the_last_seat_goes_once_if_it_is_taken_just_before_the_append(backend: Backend) {
    let (app, store) = backend.start_faulty(MODULE).await;
    let other = backend.start(MODULE).await;
    define(&other, "a", 1).await;
    let gate = Gate::new();
    store.inject(Call::Append, 1, Fault::Hold(gate.clone()));
    let (late, ()) = tokio::join!(app.execute_command(enrol("a", 1)), async {
        gate.reached().await;
        other.execute_command(enrol("a", 2)).await.unwrap();
        gate.open();
    });
    assert_eq!(refusal(late), "full");
    assert_eq!(backend.log().await.len(), 2);
}

/// The node's own later events must not move the position from which the append is checked.
async fn an_event_that_comes_while_the_handler_runs_is_seen(backend: Backend) {
    let (app, gate, runs) = start(&backend).await;
    let (outcome, ()) = tokio::join!(app.execute_command(slowly("a", 1)), async {
        gate.reached().await;
        app.publish(enrolled("a", 1)).await.unwrap();
        app.publish(enrolled("b", 2)).await.unwrap();
        gate.open();
    });
    assert_eq!(refusal(outcome), "again");
    assert_eq!(runs.entries(), ["0", "1"]);
}

async fn events_that_no_model_reads_cause_no_second_run(backend: Backend) {
    let (app, gate, runs) = start(&backend).await;
    let other = backend.start(MODULE).await;
    let (outcome, ()) = tokio::join!(app.execute_command(slowly("a", 1)), async {
        gate.reached().await;
        // Each has one of the model's two tags, is of a type that it does not handle, or has no tags.
        other.publish(enrolled("a", 2)).await.unwrap();
        other.publish(enrolled("b", 1)).await.unwrap();
        other.publish(Renamed { course: "a".into() }).await.unwrap();
        backend.write_raw("Old-1", "Enrolled", r#"{"course":"a","student":3}"#, "{}").await;
        gate.open();
    });
    assert_eq!(outcome.unwrap().position(), Position::from(5));
    assert_eq!(runs.entries(), ["0"]);
}

async fn an_event_that_a_decision_writes_and_does_not_read_reaches_other_models(backend: Backend) {
    let (app, ..) = start(&backend).await;
    define(&app, "a", 100).await;
    assert_eq!(taken(&app, "a").await, 0);
    app.execute_command(Admit("a".into(), 1)).await.unwrap();
    assert_eq!(app.execute_command(enrol("a", 2)).await.unwrap().into_reply(), 2);

    // In one commit too: the student's last enrolment fills a course that a later command reads.
    for course in ["b", "c", "d"] {
        define(&app, course, 1).await;
    }
    let admitted =
        join_all((10..30).map(|student| app.execute_command(Admit("a".into(), student))));
    let seats = join_all((30..50).map(|student| app.execute_command(enrol("a", student))));
    let (_, seats) = tokio::join!(admitted, seats);
    let log = backend.log().await;
    for receipt in seats.into_iter().map(Result::unwrap) {
        let earlier = log.iter().filter(|event| event.position <= receipt.position());
        let count = earlier.filter(|event| event.data.event_type() == "Enrolled").count();
        assert_eq!(*receipt.reply() as usize, count);
    }
}

async fn a_refusal_is_checked_against_the_store(backend: Backend) {
    let (app, other) = (backend.start(MODULE).await, backend.start(MODULE).await);
    assert_eq!(refusal(app.execute_command(enrol("a", 1)).await), "full");
    define(&other, "a", 5).await;
    app.execute_command(enrol("a", 1)).await.unwrap();
    other.execute_command(enrol("a", 2)).await.unwrap();
    assert_eq!(taken(&app, "a").await, 2, "and so is an answer that stores nothing");

    post(&app, "x", 1).await;
    post(&app, "y", 0).await;
    post(&other, "x", 9).await;
    app.execute_command(transfer("x", "y", 10)).await.unwrap();
}

async fn a_cached_model_is_not_read_again(backend: Backend) {
    let store = dewdrop_testkit::FaultyStore::around(backend.open().await);
    let app =
        crate::support::scan(MODULE).store(store.clone()).decision_cache(4).start().await.unwrap();
    define(&app, "a", 100).await;
    define(&app, "b", 100).await;
    app.ready().await.unwrap();
    let reads_for = async |course: &str| {
        let before = store.calls(Call::ReadLog);
        taken(&app, course).await;
        store.calls(Call::ReadLog) - before
    };
    assert!(reads_for("a").await > 0);
    app.execute_command(enrol("a", 1)).await.unwrap();
    assert_eq!(reads_for("a").await, 0);
    for course in ["b", "c", "d", "e"] {
        taken(&app, course).await;
    }
    assert!(reads_for("a").await > 0, "the cache keeps only four");
    assert_eq!(taken(&app, "a").await, 1);
}

#[decision_model]
#[derive(Default)]
struct Brands(u32);

#[decision_model]
impl Brands {
    #[event_handler]
    fn rebranded(&mut self, _: &Rebranded, folds: Inject<Journal>) {
        folds.note(self.0);
        self.0 += 1;
    }
}

#[event]
struct Rebranded;

#[command]
struct Rebrand(usize);

#[decision]
fn rebrand(command: &Rebrand, #[model] _all: &Brands) -> Vec<Rebranded> {
    vec![Rebranded; command.0]
}

async fn a_large_model_is_not_folded_again_after_another_writer_or_a_repeat(backend: Backend) {
    let ((app, _, folds), (other, ..)) = (start(&backend).await, start(&backend).await);
    app.execute_command(Rebrand(300)).await.unwrap();
    other.publish(Rebranded).await.unwrap();
    for _ in 0..2 {
        app.execute_command(Rebrand(1)).idempotency_key("k").await.unwrap();
    }
    app.execute_command(Rebrand(1)).await.unwrap();
    assert_eq!(folds.entries().len(), 303);
}

async fn a_slow_handler_holds_up_only_what_it_overlaps(backend: Backend) {
    let (app, gate, runs) = start(&backend).await;
    define(&app, "b", 5).await;
    let both = join_all([slowly("a", 1), slowly("a", 1)].map(|one| app.execute_command(one)));
    let (mut both, ()) = tokio::join!(both, async {
        gate.reached().await;
        app.execute_command(enrol("b", 2)).await.unwrap();
        assert_eq!(runs.entries(), ["0"], "the second waits its turn");
        gate.open();
    });
    assert_eq!(refusal(both.remove(1)), "again");
    assert_eq!(runs.entries(), ["0", "1"]);
}

async fn a_handler_that_waits_for_its_own_model_is_refused(backend: Backend) {
    let (app, ..) = start(&backend).await;
    define(&app, "b", 5).await;
    let nest = async |other: &str| {
        let command = Nest { course: "a".into(), other: other.into() };
        app.execute_command(command).await.unwrap().into_reply()
    };
    assert_eq!(nest("b").await, "done");
    crate::support::assert_mentions(nest("a").await, &["would wait for itself"]);
}

async fn a_handler_that_writes_behind_its_own_model_runs_once(backend: Backend) {
    let (app, ..) = start(&backend).await;
    post(&app, "x", 1).await;
    for way in 0..3 {
        let error = failure(app.execute_command(WriteBehind(way)).await);
        assert_eq!(error.kind(), dewdrop::ErrorKind::Cycle, "{error}");
    }
    app.execute_command(WriteBehind(3)).await.unwrap();
    assert_eq!(backend.log().await.len(), 6);
}
