//! The application under test, on a runtime of its own.

use std::time::SystemTime;

use dewdrop_runtime::__private::{Clock, TestApp};

use dewdrop_runtime::{Aggregate, Builder, Error, Position};
use tokio::runtime::{Handle, Runtime};

pub(crate) struct UnderTest {
    pub test_app: TestApp,
    pub clock: Clock,
    pub ignored_fields: Vec<String>,
    driver: Driver,
}

impl UnderTest {
    #[track_caller]
    pub(crate) fn start(builder: Builder) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let driver = Driver(Some(require("cannot start a runtime", runtime)));
        let clock = Clock::manual(SystemTime::now());
        let test_app = driver.run(TestApp::start(builder, clock.clone()));
        Self {
            test_app: require("the application did not start", test_app),
            clock,
            ignored_fields: Vec::new(),
            driver,
        }
    }

    pub(crate) fn run<T: Send>(&self, future: impl Future<Output = T> + Send) -> T {
        self.driver.run(future)
    }

    /// Lets the `given` steps take effect, and gives the position at which the log then ends.
    #[track_caller]
    pub(crate) fn settle_given(&self) -> Position {
        let end = require("what was given made a handler fail", self.run(self.test_app.settle()));
        self.test_app.mark_given(end);
        drop(self.test_app.take_recorded());
        end
    }

    /// Starts a round of the fixture: what is stored from now until the `when` step counts as
    /// history.
    pub(crate) fn begin_given(self) -> Self {
        self.test_app.mark_given(u64::MAX.into());
        self
    }

    pub(crate) fn set_state(&mut self, aggregate: impl Aggregate) -> Result<(), Error> {
        self.driver.run(self.test_app.set_state(aggregate))
    }
}

/// Runs futures on the application's runtime, from a plain test or from an async one.
struct Driver(Option<Runtime>);

impl Driver {
    fn run<T: Send>(&self, future: impl Future<Output = T> + Send) -> T {
        let runtime = self.0.as_ref().expect("the runtime is taken only on drop");
        if Handle::try_current().is_err() {
            return runtime.block_on(future);
        }
        // Inside `#[tokio::test]`, this thread belongs to another runtime and may not block on ours.
        let outcome = std::thread::scope(|scope| scope.spawn(|| runtime.block_on(future)).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // A plain drop blocks, which panics inside `#[tokio::test]`.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Fails the test, at the user's line, unless `outcome` is `Ok`.
#[track_caller]
pub(crate) fn require<T>(what: &str, outcome: Result<T, impl std::fmt::Display>) -> T {
    match outcome {
        Ok(value) => value,
        Err(error) => panic!("{what}: {error}"),
    }
}
