//! An engine's lifecycle: it is prepared, is active or idle, and is shut down.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all, select_all, try_join_all};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::orphans::OrphanedModel;
use super::{ActivePeriod, Engine};
use crate::clock::Micros;
use crate::error::{Error, ErrorKind};
use crate::handler::{Host, Inline, Services};
use crate::message::Position;
use crate::processor::{Arrival, Runner};
use crate::read_model::model::Model;
use crate::sql_model::inline::InlineModels;

/// What an idle engine waits for: a log that grows, or work that falls due.
pub(crate) struct WakeConditions {
    /// The head of each log, in the order of `Engine::logs`.
    heads: Vec<Position>,
    pub next_work: Micros,
}

impl Engine {
    /// The engine's own services, and those of the contexts that it follows.
    fn logs(&self) -> impl Iterator<Item = &Arc<Services>> {
        [&self.services].into_iter().chain(self.sources.values())
    }

    /// Readies the processors and starts the read models.
    pub(super) async fn prepare(
        &self,
        host: &Arc<dyn Host>,
        orphans: &[OrphanedModel],
    ) -> Result<(), Error> {
        for (view, runners) in self.views().collect::<Vec<_>>() {
            let failed =
                |error: Error| error.during(format_args!("cannot start `{}`", view.name()));
            view.keep(runners, Duration::ZERO).await.map_err(failed)?;
        }
        let mut preparations = Vec::new();
        for runner in self.runners() {
            let database = self.stores.databases.get(&*runner.name).unwrap_or(&self.stores.main);
            let orphan = orphans.iter().find(|orphan| Arc::ptr_eq(&orphan.database, database));
            // A model with a checkpoint for any of its logs is not new, and keeps its rows.
            let orphan = orphan.filter(|orphan| !orphan.neighbours.contains(&*runner.name));
            let arrival = Arrival::Declared { orphan: orphan.map(|orphan| &*orphan.name) };
            preparations.push(futures_util::FutureExt::boxed(async move {
                let failed =
                    |error: Error| error.during(format_args!("cannot start `{}`", runner.name));
                runner.prepare(host, arrival).await.map_err(failed)
            }));
        }
        try_join_all(preparations).await?;
        self.stop_if_a_log_goes_back();
        self.decider.iter().for_each(|decider| decider.indexer.start());
        Model::start_all(&self.models, &self.services, host)?;
        let models: Vec<_> =
            self.declared.iter().filter_map(|group| group.inline_model()).collect();
        if !models.is_empty() {
            let inline: Arc<dyn Inline> = Arc::new(InlineModels { models, host: Arc::clone(host) });
            self.services.inline.get_or_init(|| Arc::downgrade(&inline));
            // `inline` holds the engine, so the engine holds it only weakly, to avoid a cycle. This
            // task keeps it alive until the engine stops.
            self.services.follow(async move {
                let _kept = inline;
                std::future::pending().await
            });
        }
        Ok(())
    }

    /// Stops the engine if a log loses events, since whatever was built from them, in Dewdrop's
    /// memory or the program's, is then wrong.
    fn stop_if_a_log_goes_back(&self) {
        for source in self.logs() {
            let guard = Arc::clone(&source.feed.guard);
            let stop = self.services.stop.clone();
            let tenant = self.services.tenant.clone();
            self.services.follow(async move {
                guard.lost().await;
                tracing::error!(tenant = tenant.as_deref(), "{}", guard.loss().unwrap_or_default());
                stop.cancel();
            });
        }
    }

    /// Fails once a log that the engine reads has lost events.
    pub(crate) fn check_intact(&self) -> Result<(), Error> {
        self.logs().try_for_each(|services| services.feed.check_intact())
    }

    fn start_processors(&self, host: &Arc<dyn Host>, until: &CancellationToken) -> TaskTracker {
        let mut current = self.period.lock();
        let period =
            current.insert(ActivePeriod { until: until.clone(), coordinators: TaskTracker::new() });
        self.runners().for_each(|runner| self.start_runner(&runner, host, period));
        for (view, runners) in self.views() {
            let upkeep = Arc::clone(view).keep_up(runners.to_vec());
            self.coordinators.spawn(until.clone().run_until_cancelled_owned(upkeep));
        }
        period.coordinators.clone()
    }

    pub(super) fn start_runner(
        &self,
        runner: &Arc<Runner>,
        host: &Arc<dyn Host>,
        period: &ActivePeriod,
    ) {
        if let Some(coordinator) = runner.run(host, period.until.child_token()) {
            self.coordinators.spawn(period.coordinators.track_future(coordinator));
        }
    }

    pub(crate) fn periods_ended(&self) -> u64 {
        self.periods_ended.load(Ordering::Acquire)
    }

    /// Starts the processors of an application with no tenants, whose engine is never idle.
    pub(crate) fn run_until_shutdown(&self, host: &Arc<dyn Host>) {
        self.start_processors(host, &self.closing);
        if !self.models.is_empty() || self.runners().any(|runner| runner.reads_log()) {
            self.watch_store();
        }
        #[cfg(feature = "edge")]
        {
            let Services { store, naming, stop, .. } = &*self.services;
            let heartbeat = self.node.heartbeat(store, naming, self.closing.clone(), stop.clone());
            self.coordinators.spawn(heartbeat);
            if self.runners().any(|runner| runner.reads_log()) {
                self.node.list();
            }
        }
    }

    /// Starts polling the store for other nodes' events; call it once something follows the log. It
    /// does nothing for a tenant's engine, which polls in `work_until` whenever it is active.
    pub(crate) fn watch_store(&self) {
        if self.services.tenant.is_none() {
            self.polling_started.call_once(|| {
                let feed = Arc::clone(&self.services.feed);
                let interval = self.services.settings.poll_interval;
                self.services.follow(async move { feed.watch_store(interval).await });
            });
        }
    }

    /// Runs one active period: polls the stores and runs the processors until `end`, and then waits
    /// for the processors to hand over their segments.
    pub(crate) async fn work_until(&self, host: &Arc<dyn Host>, end: impl Future<Output = ()>) {
        let until = self.closing.child_token();
        let interval = self.services.settings.poll_interval;
        let processors = self.start_processors(host, &until);
        let watchers: Vec<_> =
            self.logs().map(|services| Box::pin(services.feed.watch_store(interval))).collect();
        tokio::select! { () = end => {}, _ = select_all(watchers) => {} }
        until.cancel();
        *self.period.lock() = None;
        processors.close();
        processors.wait().await;
        self.periods_ended.fetch_add(1, Ordering::AcqRel);
    }

    pub(crate) async fn wake_conditions(&self) -> Result<WakeConditions, Error> {
        let mut wake_conditions = WakeConditions { heads: Vec::new(), next_work: Micros::MAX };
        for services in self.logs().collect::<Vec<_>>() {
            wake_conditions.heads.push(services.feed.refresh_head().await?);
        }
        for runner in self.runners() {
            wake_conditions.next_work = wake_conditions.next_work.min(runner.next_work().await?);
        }
        Ok(wake_conditions)
    }

    /// Returns once an idle engine may have work.
    pub(crate) async fn wait_for_work(&self, wake_conditions: &WakeConditions) {
        let mut wakeups: Vec<BoxFuture<'_, ()>> =
            vec![Box::pin(self.services.settings.clock.wait_until(wake_conditions.next_work))];
        for (services, &head) in self.logs().zip(&wake_conditions.heads) {
            wakeups.push(Box::pin(services.feed.wait_past(head)));
        }
        for runner in self.runners() {
            wakeups.push(Box::pin(async move { runner.wait_for_signal().await }));
        }
        wakeups.push(Box::pin(self.newly_attached.notified()));
        select_all(wakeups).await;
    }

    /// Refuses a new call during shutdown, unless it comes from a handler that is still finishing.
    pub(crate) fn admit(&self) -> Result<(), Error> {
        self.check_intact()?;
        if self.is_closing.load(Ordering::Acquire)
            && (self.is_closed() || !self.services.waits.is_in_handler())
        {
            return Err(Error::shut_down());
        }
        Ok(())
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closing.load(Ordering::Acquire) && self.services.stop.is_cancelled()
    }

    pub(crate) async fn shutdown(&self) -> Result<(), Error> {
        self.is_closing.store(true, Ordering::Release);
        self.closed.get_or_init(|| self.close()).await.clone()
    }

    /// Stops the background tasks without waiting for them.
    pub(crate) fn abandon(&self) {
        self.is_closing.store(true, Ordering::Release);
        self.services.stop.cancel();
    }

    /// Stops taking calls, and lets the processors finish their handlers and save their
    /// checkpoints.
    pub(crate) async fn stop_working(&self) -> &Result<(), Error> {
        self.is_closing.store(true, Ordering::Release);
        self.closing.cancel();
        let stop = async || {
            // A handler is cut off at `handler_timeout`, and saving its checkpoint takes more time.
            let grace =
                self.services.settings.handler_timeout.saturating_add(self.services.settings.lease);
            finish("processors", &self.coordinators, grace).await?;
            self.runners()
                .find_map(|runner| runner.shutdown_error.lock().take())
                .map_or(Ok(()), Err)
        };
        self.stopped.get_or_init(stop).await
    }

    async fn close(&self) -> Result<(), Error> {
        let services = &self.services;
        let limit = self.services.settings.handler_timeout;
        // A log that has lost events takes no checkpoint. The loss has been reported already, so
        // the processors' error is dropped.
        let processors =
            self.stop_working().await.clone().or_else(|error| match self.check_intact() {
                Ok(()) => Err(error),
                Err(_) => Ok(()),
            });
        let commands = finish("commands", &services.writers, limit).await;
        let drained = join_all(self.models.iter().map(|model| model.drain(self.head_at_start)));
        if let Ok(outcomes) = tokio::time::timeout(limit, drained).await {
            for error in outcomes.into_iter().filter_map(Result::err) {
                tracing::warn!(%error, "a read model is behind at shutdown, and will catch up at the next start");
            }
        }
        services.stop.cancel();
        let handlers = finish("event handlers", &services.followers, limit).await;
        // Event handlers may have sent more commands while they finished.
        let commands = if commands.is_ok() {
            finish("commands", &services.writers, limit).await
        } else {
            commands
        };
        processors.and(commands).and(handlers).and(self.stores.close().await)
    }
}

async fn finish(work: &str, tasks: &TaskTracker, limit: Duration) -> Result<(), Error> {
    tasks.close();
    tokio::time::timeout(limit, tasks.wait()).await.map_err(|_| {
        let message = format!(
            "{work} were still running {limit:?} into the shutdown; look for one that hangs"
        );
        Error::new(ErrorKind::TimedOut, message)
    })
}
