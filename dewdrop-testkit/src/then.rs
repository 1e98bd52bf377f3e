//! The `then` steps.

use std::collections::BTreeSet;
use std::fmt::{self, Debug, Display};
use std::panic::Location;
use std::time::Duration;

use dewdrop_runtime::__private::{Recorded, TestApp};
use dewdrop_runtime::{
    Aggregate, AnsweredBy, AnyEvent, CommandError, Committed, Error, Events, IntoEvents, IntoId,
};

use crate::IntoCommands;
use crate::diff;
use crate::fixture::Fixture;
use crate::under_test::{UnderTest, require};

/// A fixture after its `when` step, which gave a `T` or failed with an `F`.
#[must_use = "a fixture tests nothing without a `then` step"]
pub struct When<T, F>(Then<T, F>);

/// A fixture after a `then` step. More may follow.
///
/// If the `when` step failed and no step expected that, the test fails when this is dropped.
pub struct Then<T, F> {
    under_test: UnderTest,
    outcome: Result<T, F>,
    events: Vec<AnyEvent>,
    recorded: Recorded,
    duty: Duty,
}

/// The answer to a `when_query`.
#[derive(Debug)]
pub struct Answer<A>(pub(crate) A);

/// What the round still has to do, lest it pass by accident.
struct Duty {
    when: &'static Location<'static>,
    is_unchecked: bool,
    unexpected_failure: Option<String>,
}

impl Drop for Duty {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let when = self.when;
        assert!(!self.is_unchecked, "the `when` step at {when} has no `then` step");
        if let Some(failure) = &self.unexpected_failure {
            panic!("the `when` step at {when} failed, and no `then` step expected that: {failure}");
        }
    }
}

impl<T, F: Display> When<T, F> {
    #[track_caller]
    pub(crate) fn new(under_test: UnderTest, outcome: Result<T, F>, events: Vec<AnyEvent>) -> Self {
        let unexpected_failure = outcome.as_ref().err().map(ToString::to_string);
        Self(Then {
            recorded: under_test.test_app.take_recorded(),
            under_test,
            outcome,
            events,
            duty: Duty { when: Location::caller(), is_unchecked: true, unexpected_failure },
        })
    }

    /// Leaves a field out when events are compared, such as a generated id.
    pub fn ignoring_field(self, name: impl Into<String>) -> Self {
        Self(self.0.ignoring_field(name))
    }
}

impl<T, F: Display> Then<T, F> {
    /// Leaves a field out when events are compared in later steps.
    #[must_use]
    pub fn ignoring_field(mut self, name: impl Into<String>) -> Self {
        self.under_test.ignored_fields.push(name.into());
        self
    }

    /// Starts another round, on the state that this one left.
    pub fn and(self) -> Fixture {
        Fixture { under_test: self.under_test.begin_given() }
    }

    #[track_caller]
    fn success(&self, expected: &str) -> &T {
        require(&format!("expected {expected}, but the `when` step failed"), self.outcome.as_ref())
    }

    #[track_caller]
    fn failure(&mut self, expected: &str) -> &F {
        self.duty.unexpected_failure = None;
        let Err(failure) = &self.outcome else {
            panic!(
                "expected {expected}, but the `when` step succeeded, with {}",
                listing(&self.events)
            );
        };
        failure
    }

    #[track_caller]
    fn deadlines(&self) -> Vec<(String, Duration)> {
        require(
            "cannot list the deadlines",
            self.under_test.run(self.under_test.test_app.deadlines()),
        )
    }

    #[track_caller]
    fn compare_events(&self, expected: &Events, stream: Option<&str>) {
        let expected = require("an expected event cannot be stored", TestApp::describe(expected));
        let events =
            self.events.iter().filter(|event| stream.is_none_or(|own| own == event.stream()));
        let actual: Result<Vec<_>, _> = events.map(TestApp::describe_stored).collect();
        let actual = require("a stored event cannot be read", actual);
        if let Some(differences) = diff::lists(&expected, &actual, &self.under_test.ignored_fields)
        {
            let place = stream.map(|stream| format!(" of {stream:?}")).unwrap_or_default();
            panic!("the events{place} are not as expected:\n{differences}");
        }
    }
}

impl<R, E: Debug + Display> Then<Committed<R>, CommandError<E>> {
    #[track_caller]
    fn rejection(&mut self) -> &E {
        match self.failure("a rejection") {
            CommandError::Rejected(error) => error,
            other => panic!(
                "expected a rejection by the handler, but the command failed otherwise: {other}"
            ),
        }
    }
}

fn listing(events: &[AnyEvent]) -> String {
    let lines = events.iter().map(|event| {
        format!("\n  {} {}", event.event_type(), String::from_utf8_lossy(event.payload()))
    });
    if events.is_empty() {
        "no events".to_owned()
    } else {
        format!("these events:{}", lines.collect::<String>())
    }
}

#[track_caller]
fn compare<V: Debug + PartialEq>(what: &str, expected: &V, actual: &V) {
    assert!(
        expected == actual,
        "the {what} is not as expected:\n{}",
        diff::values(expected, actual)
    );
}

/// Writes each step once, for [`Then`], and lets [`When`] start with any of them.
macro_rules! steps {
    (impl[$($generics:tt)*] $value:ty, $failure:ty; $(
        $(#[$doc:meta])*
        fn $step:ident[$($own:tt)*][$($named:tt)*]($then:ident $(, $argument:ident: $type:ty)*) $(where [$($bounds:tt)*])? $body:block
    )*) => {
        impl<$($generics)*> Then<$value, $failure> {$(
            $(#[$doc])*
            #[track_caller]
            pub fn $step<$($own)*>(mut self $(, $argument: $type)*) -> Self $(where $($bounds)*)? {
                self.duty.is_unchecked = false;
                let $then = &mut self;
                $body
                self
            }
        )*}

        impl<$($generics)*> When<$value, $failure> {$(
            $(#[$doc])*
            #[track_caller]
            pub fn $step<$($own)*>(self $(, $argument: $type)*) -> Then<$value, $failure> $(where $($bounds)*)? {
                self.0.$step::<$($named)*>($($argument),*)
            }
        )*}
    };
}

steps! {
    impl[T, F: Display] T, F;

    /// The `when` step succeeded.
    fn then_success[][](then) {
        then.success("success");
    }

    /// The `when` step succeeded, and exactly these events were stored, in this order.
    fn then_events[][](then, events: impl IntoEvents) {
        then.success("events");
        then.compare_events(&Events::new().with(events), None);
    }

    /// The `when` step succeeded, and this aggregate got exactly these events, in this order.
    fn then_events_in[A: Aggregate][A](then, id: impl IntoId<A::Id>, events: impl IntoEvents) {
        then.success("events");
        let stream = require("cannot find the aggregate", then.under_test.test_app.stream_of::<A>(id.into_id()));
        then.compare_events(&Events::new().with(events), Some(&stream));
    }

    /// No event was stored.
    fn then_no_events[][](then) {
        then.compare_events(&Events::new(), None);
    }

    /// The `when` step succeeded, and `check` does not panic on the stored events.
    fn then_events_satisfy[][](then, check: impl FnOnce(&[AnyEvent])) {
        then.success("events");
        check(&then.events);
    }

    /// The `when` step succeeded, and `predicate` holds for the stored events.
    fn then_events_match[][](then, predicate: impl FnOnce(&[AnyEvent]) -> bool) {
        then.success("events");
        assert!(predicate(&then.events), "the predicate does not hold for {}", listing(&then.events));
    }

    /// The `when` step failed, with an error for which `predicate` holds.
    fn then_error[][](then, predicate: impl FnOnce(&F) -> bool) {
        let failure = then.failure("an error");
        assert!(predicate(failure), "the predicate does not hold for the error: {failure}");
    }

    /// Sagas, processors and handlers sent exactly these commands, in this order, whether or not
    /// they were accepted.
    fn then_commands[][](then, commands: impl IntoCommands) {
        let mut expected = Vec::new();
        require("an expected command cannot be stored", commands.add_to(&mut expected));
        if let Some(differences) = diff::lists(&expected, &then.recorded.commands, &then.under_test.ignored_fields) {
            panic!("the commands are not as expected:\n{differences}");
        }
    }

    /// A saga has a deadline of this name, which is due this long from now.
    fn then_deadline[][](then, name: impl AsRef<str>, after: Duration) {
        let expected = (name.as_ref().to_owned(), after);
        let deadlines = then.deadlines();
        assert!(deadlines.contains(&expected), "expected the deadline {expected:?}, but there are {deadlines:?}");
    }

    /// No saga has a deadline.
    fn then_no_deadlines[][](then) {
        let deadlines = then.deadlines();
        assert!(deadlines.is_empty(), "expected no deadlines, but there are {deadlines:?}");
    }

    /// Exactly these deadlines fired, in this order.
    fn then_deadlines_fired[][](then, names: impl IntoIterator<Item: AsRef<str>>) {
        let expected: Vec<_> = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
        let fired = &then.recorded.deadlines;
        assert!(expected == *fired, "expected the deadlines {expected:?} to fire, but {fired:?} did");
    }

    /// The aggregate exists, and `check` does not panic on its state.
    fn then_state[A: Aggregate][A](then, id: impl IntoId<A::Id>, check: impl FnOnce(&A)) {
        let id: A::Id = id.into_id();
        let found = require("cannot load the aggregate", then.under_test.run(then.under_test.test_app.inspect::<A>(id.clone())));
        match found.as_ref().map(|found| found.state()) {
            Some(Some(state)) => check(state),
            Some(None) => panic!("expected the state of {} {id}, but it is deleted", A::NAME),
            None => panic!("expected the state of {} {id}, but it does not exist", A::NAME),
        }
    }

    /// The aggregate existed, and is deleted.
    fn then_deleted[A: Aggregate][A](then, id: impl IntoId<A::Id>) {
        let id: A::Id = id.into_id();
        let found = require("cannot load the aggregate", then.under_test.run(then.under_test.test_app.inspect::<A>(id.clone())));
        let Some(found) = found else { panic!("expected {} {id} to be deleted, but it never existed", A::NAME) };
        assert!(found.state().is_none(), "expected {} {id} to be deleted, but it exists", A::NAME);
    }

    /// A query now gets this answer.
    fn then_query[Q: AnsweredBy<H, A>, H, A][Q, H, A](then, query: Q, expected: A) where [A: Debug + PartialEq + Send + 'static] {
        let answer = require("the query failed", then.under_test.run(then.under_test.test_app.app.execute_query(query)));
        compare("answer", &expected, &answer);
    }
}

steps! {
    impl[R, E: Debug + Display] Committed<R>, CommandError<E>;

    /// The command succeeded with this reply.
    fn then_reply[][](then, expected: R) where [R: Debug + PartialEq] {
        compare("reply", &expected, then.success("a reply").reply());
    }

    /// The command succeeded, and `check` does not panic on its reply.
    fn then_reply_satisfies[][](then, check: impl FnOnce(&R)) {
        check(then.success("a reply").reply());
    }

    /// The handler refused the command with this error.
    fn then_rejected[][](then, expected: E) where [E: PartialEq] {
        compare("rejection", &expected, then.rejection());
    }

    /// The handler refused the command, with an error for which `predicate` holds.
    fn then_rejected_matching[][](then, predicate: impl FnOnce(&E) -> bool) {
        let error = then.rejection();
        assert!(predicate(error), "the predicate does not hold for the rejection: {error:?}");
    }

    /// The command is invalid in exactly these fields, in any order.
    fn then_invalid[][](then, fields: impl IntoIterator<Item: AsRef<str>>) {
        let errors = match then.failure("an invalid command") {
            CommandError::Invalid(errors) => errors,
            other => panic!("expected an invalid command, but it failed otherwise: {other}"),
        };
        compare_fields(errors, fields);
    }
}

steps! {
    impl[A] Answer<A>, Error;

    /// The query got this answer.
    fn then_result[][](then, expected: A) where [A: Debug + PartialEq] {
        compare("answer", &expected, &then.success("an answer").0);
    }

    /// The query is invalid in exactly these fields, in any order.
    fn then_invalid[][](then, fields: impl IntoIterator<Item: AsRef<str>>) {
        let error = then.failure("an invalid query");
        match error.downcast_ref() {
            Some(errors) => compare_fields(errors, fields),
            None => panic!("expected an invalid query, but it failed otherwise: {error}"),
        }
    }

    /// The query got an answer, on which `check` does not panic.
    fn then_result_satisfies[][](then, check: impl FnOnce(&A)) {
        check(&then.success("an answer").0);
    }
}

#[track_caller]
fn compare_fields(
    errors: &dewdrop_runtime::ValidationErrors,
    fields: impl IntoIterator<Item: AsRef<str>>,
) {
    let expected: BTreeSet<_> = fields.into_iter().map(|field| field.as_ref().to_owned()).collect();
    let actual: BTreeSet<_> = errors.iter().map(|violation| violation.field().to_owned()).collect();
    assert!(
        expected == actual,
        "expected violations in {expected:?}, but they are in {actual:?}: {errors}"
    );
}

impl<T, F> Debug for When<T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("When").field(&self.0).finish()
    }
}

impl<T, F> Debug for Then<T, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Then").field("events", &self.events).finish_non_exhaustive()
    }
}
