//! What the mechanisms of one application share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::error::{Error, ErrorKind};
use crate::feed::Feed;
use crate::handler::intercept::Interceptors;
use crate::handler::waits::Waits;
use crate::message::catalog::Catalog;
use crate::message::naming::Naming;
use crate::panics;
use crate::settings::Settings;
use crate::store::Store;

pub(crate) struct Services {
    pub store: Arc<dyn Store>,
    pub catalog: Arc<Catalog>,
    pub naming: Naming,
    pub settings: Settings,
    pub feed: Arc<Feed>,
    pub interceptors: Interceptors,
    pub waits: Waits,
    /// Tasks that write. They end by themselves, and shutdown waits for them first.
    pub writers: TaskTracker,
    /// Tasks that follow the log, until `stop`.
    pub followers: TaskTracker,
    pub stop: CancellationToken,
    /// Events up to this position are a test's history, and are delivered as a replay.
    pub given_up_to: AtomicU64,
}

impl Services {
    /// Runs `task` until it ends or the application stops.
    pub(crate) fn follow(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.followers.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Runs an `async` handler of `actor`, which has to end in time and must not panic.
    pub(crate) async fn run_handler<T>(
        &self,
        actor: &Arc<str>,
        name: &str,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let limit = self.settings.handler_timeout;
        let outcome =
            tokio::time::timeout(limit, self.waits.run_as(actor, panics::catch_async(name, call)))
                .await;
        outcome.map_err(|_| {
            let message = format!(
                "`{name}` was stopped after {limit:?} on {actor:?}; look for a call that hangs or waits for this \
                 handler, or raise `.handler_timeout(..)`"
            );
            Error::new(ErrorKind::TimedOut, message)
        })??
    }
}
