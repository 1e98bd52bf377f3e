//! The `given` and `when` steps.

use std::fmt::{self, Debug, Display};
use std::time::{Duration, SystemTime};

use dewdrop_runtime::__private::serde::Serialize;
use dewdrop_runtime::{
    Aggregate, AnsweredBy, Builder, Command, CommandError, Committed, Dewdrop, Error, Event,
    Events, HandledBy, IntoEvents, IntoId, Position,
};

use crate::then::{Answer, When};
use crate::under_test::{UnderTest, require};

/// A given-when-then test, on the real runtime and a memory store of its own.
///
/// It works in `#[test]` and in `#[tokio::test]`. Its clock stands still. A step that does not hold
/// panics at the line that asked for it.
#[must_use = "a fixture tests nothing without a `when` and a `then` step"]
pub struct Fixture {
    pub(crate) under_test: UnderTest,
}

impl Fixture {
    /// A fixture with every linked component.
    #[track_caller]
    pub fn new() -> Self {
        Self::with(Dewdrop::builder())
    }

    /// A fixture with your configuration. Its store is replaced, so no real data is touched.
    #[track_caller]
    pub fn with(builder: Builder) -> Self {
        Self { under_test: UnderTest::start(builder).begin_given() }
    }

    /// Leaves a field out when events are compared, such as a generated id.
    pub fn ignoring_field(mut self, name: impl Into<String>) -> Self {
        self.under_test.ignored_fields.push(name.into());
        self
    }

    /// Stores events. Each goes to the aggregate that handles or returns it, by its `#[aggregate_id]`.
    /// One of no aggregate, such as a decision's own, is published.
    #[track_caller]
    pub fn given(self, events: impl IntoEvents) -> Self {
        require(
            "`given` failed",
            self.under_test.run(self.under_test.test_app.store(Events::new().with(events))),
        );
        self
    }

    /// Stores events in the stream of one aggregate.
    #[track_caller]
    pub fn given_in<A: Aggregate>(self, id: impl IntoId<A::Id>, events: impl IntoEvents) -> Self {
        let store =
            self.under_test.test_app.store_in::<A>(id.into_id(), Events::new().with(events));
        require("`given_in` failed", self.under_test.run(store));
        self
    }

    /// Stores an event as an older program wrote it, so that it is read through aliases and
    /// upcasters. `payload` is an `#[event_shape]` or a JSON value.
    #[track_caller]
    pub fn given_stored<A: Aggregate>(
        self,
        id: impl IntoId<A::Id>,
        event_type: &str,
        version: u32,
        payload: impl Serialize,
    ) -> Self {
        let json = require("`given_stored` failed", serde_json::to_vec(&payload));
        require(
            "`given_stored` failed",
            self.under_test.run(self.under_test.test_app.store_json::<A>(
                id.into_id(),
                event_type,
                version,
                &json,
            )),
        );
        self
    }

    /// Runs a command, which has to succeed.
    #[track_caller]
    pub fn given_command<C, H, R, E>(self, command: C) -> Self
    where
        C: Command + HandledBy<H, R, E>,
        R: Send + 'static,
        E: Debug + Display + Send + Sync + 'static,
    {
        let outcome = self.under_test.run(self.under_test.test_app.app.execute_command(command));
        require(&format!("`given_command({})` failed", C::NAME), outcome);
        self
    }

    /// Makes an aggregate exist in this state, whatever its events so far. Read models do not hear of it.
    #[track_caller]
    pub fn given_state(mut self, aggregate: impl Aggregate) -> Self {
        require("`given_state` failed", self.under_test.set_state(aggregate));
        self
    }

    /// Erases a subject, as `Dewdrop::erase` does, once what is given so far has taken effect.
    #[track_caller]
    pub fn given_erased(self, subject: impl Display) -> Self {
        let test_app = &self.under_test.test_app;
        require("what was given made a handler fail", self.under_test.run(test_app.settle()));
        require("`given_erased` failed", self.under_test.run(test_app.erase(subject.to_string())));
        self
    }

    /// Sets the clock, which stamps messages and events, and which deadlines count from.
    #[track_caller]
    pub fn given_time(self, time: SystemTime) -> Self {
        require(
            "what was given made a handler fail",
            self.under_test.run(self.under_test.test_app.settle()),
        );
        self.under_test.clock.set(time);
        self
    }

    /// Runs the command under test.
    #[track_caller]
    pub fn when<C, H, R, E>(self, command: C) -> When<Committed<R>, CommandError<E>>
    where
        C: Command + HandledBy<H, R, E>,
        R: Send + 'static,
        E: Debug + Display + Send + Sync + 'static,
    {
        self.when_with_metadata(command, std::iter::empty::<(String, String)>())
    }

    /// Runs the command under test, with metadata.
    #[track_caller]
    pub fn when_with_metadata<C, H, R, E>(
        self,
        command: C,
        metadata: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> When<Committed<R>, CommandError<E>>
    where
        C: Command + HandledBy<H, R, E>,
        R: Send + 'static,
        E: Debug + Display + Send + Sync + 'static,
    {
        let before = self.under_test.settle_given();
        let call = self.under_test.test_app.app.execute_command(command);
        let outcome = self
            .under_test
            .run(metadata.into_iter().fold(call, |call, (key, value)| call.metadata(key, value)));
        self.conclude(before, outcome, CommandError::Failed)
    }

    /// Stores the event under test, as `given` does. `then_events` sees what it sets off.
    #[track_caller]
    pub fn when_event(self, event: impl Event) -> When<(), Error> {
        self.under_test.settle_given();
        let stored = require(
            "`when_event` failed",
            self.under_test.run(self.under_test.test_app.store(Events::new().with(event))),
        );
        self.conclude(
            stored.last().map_or(Position::START, |event| event.position()),
            Ok(()),
            |error| error,
        )
    }

    /// Asks the query under test.
    #[track_caller]
    pub fn when_query<Q: AnsweredBy<H, A>, H, A: Send + 'static>(
        self,
        query: Q,
    ) -> When<Answer<A>, Error> {
        let before = self.under_test.settle_given();
        let outcome = self.under_test.run(self.under_test.test_app.app.execute_query(query));
        self.conclude(before, outcome.map(Answer), |error| error)
    }

    /// Erases a subject as the step under test.
    #[track_caller]
    pub fn when_erased(self, subject: impl Display) -> When<(), Error> {
        let before = self.under_test.settle_given();
        let outcome = self.under_test.run(self.under_test.test_app.erase(subject.to_string()));
        self.conclude(before, outcome, |error| error)
    }

    /// Lets time pass, with no real waiting. Each deadline and schedule fires at its own moment.
    #[track_caller]
    pub fn when_time_elapses(self, time: Duration) -> When<(), Error> {
        let end = self.under_test.clock.now().checked_add(time).ok_or("it is too long");
        self.when_time_advances_to(require("cannot let this time pass", end))
    }

    /// As [`Fixture::when_time_elapses`], up to a moment that is not in the past.
    #[track_caller]
    pub fn when_time_advances_to(self, time: SystemTime) -> When<(), Error> {
        assert!(
            time >= self.under_test.clock.now(),
            "time only advances; set the clock with `given_time` first"
        );
        let before = self.under_test.settle_given();
        let outcome = self.under_test.run(self.under_test.test_app.advance_to(time));
        self.conclude(before, outcome, |error| error)
    }

    /// A handler that fails while the step settles counts as the step's failure.
    #[track_caller]
    fn conclude<T, F: Display>(
        self,
        before: Position,
        outcome: Result<T, F>,
        failure: fn(Error) -> F,
    ) -> When<T, F> {
        let test_app = &self.under_test.test_app;
        let (settled, events) = self
            .under_test
            .run(async { (test_app.settle().await, test_app.events_after(before).await) });
        let outcome = outcome.and_then(|value| settled.map(|_| value).map_err(failure));
        When::new(self.under_test, outcome, require("cannot read the log", events))
    }
}

impl Default for Fixture {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

impl Debug for Fixture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fixture").finish_non_exhaustive()
    }
}
