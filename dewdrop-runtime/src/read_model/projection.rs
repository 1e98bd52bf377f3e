//! The task that keeps one read model instance up to date with one log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::instance::Instance;
use super::state::{Applier, ApplyError, Caches, ModelState, ModelType};
use super::streams::{Stream, union};
use crate::backoff::Backoff;
use crate::error::Error;
use crate::feed::{Cursor, EventBatch, Scan, next_boundary};
use crate::handler::{Delivery, Host, MessageContext, QueryContext, Services};
use crate::limits::PAGE_EVENTS;
use crate::message::{AnyEvent, Metadata, Position};
use crate::store::LogRead;
use crate::telemetry::EVENTS;

/// While events are applied, progress is reported this often, and the write lock is released at the
/// end of the command under way.
const SLICE: Duration = Duration::from_millis(5);

/// With synchronous handlers, the clock is read after this many events.
const EVENTS_PER_CLOCK_READ: usize = 16;

/// Queries make a failing model try again, but no more often than this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// What makes a projection apply events, besides a query.
pub(super) enum WakeOn {
    Nothing,
    AnyEvent,
    /// An event of a subscribed stream, which this second cursor looks out for.
    Subscribed(Cursor),
}

pub(super) struct Projection {
    model_type: Arc<ModelType>,
    instance: Arc<Instance>,
    host: Arc<dyn Host>,
    source: Arc<Services>,
    stop: CancellationToken,
    applier: Applier,
    streams: Vec<Stream>,
    wake_on: WakeOn,
    cursor: Cursor,
    /// The current batch. `done` counts its events that have been handled.
    batch: Arc<EventBatch>,
    done: usize,
    /// Every event up to here is applied.
    position: Position,
    /// The position to catch up to.
    target: Position,
    /// The log's head when the instance was built. Events up to here count as a replay.
    replay_ends_at: Position,
    has_resumed: bool,
}

/// What a projection needs besides its model and its streams.
pub(super) struct ProjectionSetup {
    pub host: Arc<dyn Host>,
    /// The services of the context whose log the projection reads.
    pub source: Arc<Services>,
    pub caches: Caches,
    pub stop: CancellationToken,
    pub scan: Option<Arc<Scan>>,
    /// Whether events of subscribed streams are applied without waiting for a query.
    pub is_live: bool,
}

impl Projection {
    pub(super) fn new(
        model_type: Arc<ModelType>,
        instance: Arc<Instance>,
        streams: Vec<Stream>,
        setup: ProjectionSetup,
    ) -> Self {
        let feed = &setup.source.feed;
        let subscribed: Vec<_> =
            streams.iter().filter(|stream| setup.is_live && stream.spec.is_subscribed).collect();
        let wake_on = match subscribed.len() {
            0 => WakeOn::Nothing,
            count if count == streams.len() => WakeOn::AnyEvent,
            _ => WakeOn::Subscribed(Cursor::new(feed, union(subscribed), Position::START, None)),
        };
        let forward = union(streams.iter().filter(|stream| !stream.spec.is_backward));
        let head = feed.head();
        let is_lazy = matches!(wake_on, WakeOn::Nothing)
            && !streams.iter().any(|stream| stream.spec.is_backward);
        let applier =
            Applier::new(Arc::clone(&model_type), Arc::clone(&instance.name), setup.caches);
        Self {
            cursor: Cursor::new(feed, forward, Position::START, setup.scan).in_whole_commands(),
            applier,
            model_type,
            instance,
            host: setup.host,
            source: setup.source,
            stop: setup.stop,
            streams,
            wake_on,
            batch: Arc::default(),
            done: 0,
            position: Position::START,
            target: if is_lazy { Position::START } else { head },
            replay_ends_at: head,
            has_resumed: false,
        }
    }

    pub(super) async fn run(mut self) {
        let stop = self.stop.clone();
        let mut backoff = Backoff::for_outage();
        while !stop.is_cancelled() {
            let outcome = match self.catch_up().await {
                Ok(()) => stop.run_until_cancelled(self.wait_for_work()).await.unwrap_or(Ok(())),
                failed => failed,
            };
            let Err(failure) = outcome else {
                backoff = Backoff::for_outage();
                continue;
            };
            let failure = self.explain(failure);
            tracing::error!(error = %failure, "a read model is failing");
            self.instance.report_failure(failure.clone());
            if matches!(failure, ApplyError::Final(_)) {
                return;
            }
            stop.run_until_cancelled(async {
                tokio::time::sleep(SHORTEST_PAUSE).await;
                tokio::select! { () = backoff.pause() => {}, () = self.instance.demanded.notified() => {} }
            })
            .await;
        }
        self.instance.report_failure(ApplyError::Final(Error::shut_down()));
    }

    fn explain(&self, failure: ApplyError) -> ApplyError {
        let name = &self.instance.name;
        match failure {
            ApplyError::Transient(error) => ApplyError::Transient(
                error.during(format_args!("the read model {name} is retrying")),
            ),
            ApplyError::Final(error) => ApplyError::Final(error.during(format_args!(
                "the read model {name} has stopped until a fixed program starts"
            ))),
        }
    }

    async fn wait_for_work(&mut self) -> Result<(), ApplyError> {
        let services = &self.source;
        while self.instance.demand().max(self.target) <= self.position {
            let watched = match &mut self.wake_on {
                WakeOn::Nothing => u64::MAX.into(),
                WakeOn::AnyEvent => self.position,
                WakeOn::Subscribed(lookahead) => {
                    lookahead.skip_to(self.position);
                    lookahead.position()
                }
            };
            tokio::select! {
                () = self.instance.demanded.notified() => continue,
                () = services.feed.wait_past(watched) => {}
            }
            let WakeOn::Subscribed(lookahead) = &mut self.wake_on else {
                self.target = services.feed.head();
                continue;
            };
            let batch = lookahead.next().await.map_err(ApplyError::Transient)?;
            let is_subscribed = |event: &&AnyEvent| {
                self.streams
                    .iter()
                    .any(|stream| stream.spec.is_subscribed && stream.has(event, &services.naming))
            };
            if let Some(event) = batch.events.iter().rfind(is_subscribed) {
                self.target = event.position();
            }
        }
        Ok(())
    }

    async fn catch_up(&mut self) -> Result<(), ApplyError> {
        if !self.has_resumed {
            self.resume().await?;
            self.has_resumed = true;
        }
        let has_backward = self.streams.iter().any(|stream| stream.spec.is_backward);
        self.target = self.target.max(self.instance.demand());
        while self.position < self.target && !self.stop.is_cancelled() {
            if self.done == self.batch.events.len() && self.cursor.position() <= self.position {
                let Some(batch) = self.stop.run_until_cancelled(self.cursor.next()).await else {
                    break;
                };
                (self.batch, self.done) = (batch.map_err(ApplyError::Transient)?, 0);
                // An empty read is no progress. Reporting it would keep queries from timing out.
                if self.batch.next <= self.position {
                    continue;
                }
            }
            self.apply_slice().await?;
            self.instance.report_progress((!has_backward).then_some(self.position));
            if self.position < self.target {
                // Lets commands run, and other models that share the scan.
                tokio::task::yield_now().await;
            }
        }
        if has_backward && self.position >= self.target {
            // Any failure is final, since a retry would apply events twice. The next query builds a
            // new instance.
            self.apply_backward()
                .await
                .map_err(|failure| ApplyError::Final(failure.error().clone()))?;
        }
        self.instance.report_progress(Some(self.position));
        Ok(())
    }

    /// Applies whole commands of the current batch, up to the target or for one [`SLICE`].
    async fn apply_slice(&mut self) -> Result<(), ApplyError> {
        let batch = Arc::clone(&self.batch);
        let events = &batch.events[..];
        let model_type = Arc::clone(&self.model_type);
        let instance = Arc::clone(&self.instance);
        let mut end = events.len();
        if !matches!(self.wake_on, WakeOn::Nothing) {
            let wanted = events.partition_point(|event| event.position() <= self.target);
            end = next_boundary(events, wanted.max(self.done));
        }
        let mut guard = None;
        let mut started = Instant::now();
        while self.done < end {
            let event = &events[self.done];
            let naming = &self.source.naming;
            let mut forward = self.streams.iter().filter(|stream| !stream.spec.is_backward);
            let is_wanted = model_type.handles(event) && forward.any(|one| one.has(event, naming));
            let mut has_awaited = false;
            if is_wanted {
                let guard = match &mut guard {
                    Some(guard) => guard,
                    None => {
                        let guard = guard.insert(instance.state.write().await);
                        // Another log's projection may have stopped in mid-command, and applying
                        // an event would clear the failure that it has left.
                        if self.stop.is_cancelled() {
                            return Ok(());
                        }
                        guard
                    }
                };
                has_awaited = self.apply(guard.get_mut(), event).await?;
            }
            self.done += 1;
            if (has_awaited || self.done.is_multiple_of(EVENTS_PER_CLOCK_READ))
                && (started.elapsed() > SLICE || self.stop.is_cancelled())
            {
                end = end.min(next_boundary(events, self.done));
                if self.done == end {
                    break;
                }
                if self.stop.is_cancelled() {
                    // The rest of a command may take long, so a shutdown gives the state up instead.
                    if let Some(state) = guard.as_mut().and_then(|guard| guard.get_mut()) {
                        state.failure = Some(Error::shut_down());
                    }
                    return Ok(());
                }
                instance.report_progress(None);
                started = Instant::now();
            }
        }
        let Some(next) = events.get(end) else {
            // An idle instance must not hold on to a batch.
            (self.position, self.batch, self.done) = (batch.next, Arc::default(), 0);
            return Ok(());
        };
        let applied = events[..end].last().map_or(self.position, AnyEvent::position);
        self.position =
            if next.position() > self.target { applied.max(self.target) } else { applied };
        Ok(())
    }

    async fn apply(
        &mut self,
        state: Option<&mut ModelState>,
        event: &AnyEvent,
    ) -> Result<bool, ApplyError> {
        let state = state.ok_or_else(|| ApplyError::Final(Error::mismatch::<ModelState>()))?;
        self.instance.note_keys(event.keys());
        let position = event.position();
        let delivery = Delivery {
            event,
            host: &self.host,
            added_metadata: None,
            position,
            is_replay: position <= self.replay_ends_at
                || self.model_type.services.observer.is_history(position),
        };
        // A replay is too fast to time each of its events.
        let started = (!delivery.is_replay).then(Instant::now);
        let outcome = self.applier.apply(&mut *state.model, delivery).await;
        if let Some(started) = started {
            let failure = outcome.as_ref().err().map(|failure| failure.error().kind());
            EVENTS.record(self.source.catalog.label_of(event.kind()), started, failure);
        }
        self.instance.note_applied(position);
        state.failure = outcome.as_ref().err().map(|failure| {
            self.instance.stop_serving();
            self.explain(failure.clone()).error().clone()
        });
        outcome
    }

    /// Applies the backward streams' newest events, newest first.
    async fn apply_backward(&mut self) -> Result<(), ApplyError> {
        let services = Arc::clone(&self.source);
        let instance = Arc::clone(&self.instance);
        let limit_of = |Stream { spec, .. }: &Stream| {
            if spec.is_backward { spec.limit.unwrap_or(usize::MAX) } else { 0 }
        };
        let mut wanted: Vec<usize> = self.streams.iter().map(limit_of).collect();
        let mut newest = self.position;
        while let Some(&limit) =
            wanted.iter().max().filter(|&&limit| limit > 0 && !self.stop.is_cancelled())
        {
            let open = self.streams.iter().zip(&wanted).filter(|(_, wanted)| **wanted > 0);
            let filter = union(open.map(|(stream, _)| stream));
            let read = LogRead::backward(newest, filter, limit.min(PAGE_EVENTS));
            let page = services.store.read_log(&read).await;
            let page = page.map_err(|error| ApplyError::Transient(error.into()))?;
            let batch = services.feed.batch_of(page).await.map_err(ApplyError::Transient)?;
            for event in &batch.events {
                let mut is_wanted = false;
                let mut is_applied = false;
                let streams = self.streams.iter().zip(&mut wanted);
                for (stream, wanted) in streams.filter(|(one, _)| one.has(event, &services.naming))
                {
                    is_applied |= !stream.spec.is_backward;
                    is_wanted |= *wanted > 0;
                    *wanted = wanted.saturating_sub(1);
                }
                if is_wanted && !is_applied && self.model_type.handles(event) {
                    self.apply(instance.state.write().await.get_mut(), event).await?;
                }
            }
            if batch.is_last {
                break;
            }
            newest = batch.next;
            instance.report_progress(None);
        }
        if self.stop.is_cancelled() { Err(ApplyError::Final(Error::shut_down())) } else { Ok(()) }
    }

    /// Asks the model where each stream resumes.
    async fn resume(&mut self) -> Result<(), ApplyError> {
        let services = &self.model_type.services;
        for handler in &self.model_type.definition.start_positions {
            let is_named = |stream: &Stream| {
                (stream.spec.name, stream.spec.stream_type) == (handler.name, handler.stream_type)
            };
            if !self.streams.iter().any(is_named) {
                continue;
            }
            let name = handler.info.name;
            let message =
                MessageContext::of_call(Arc::clone(&self.host), None, Metadata::default());
            let context = QueryContext { message };
            let guard = self.instance.state.read().await;
            let call = async {
                let state = guard.get().ok_or_else(Error::mismatch::<ModelState>)?;
                let start = || (handler.call)(&*state.model, &context);
                services.call_handler(&self.instance.name, name, start).await
            };
            let failed =
                |error: Error| ApplyError::Transient(error.during(format_args!("`{name}` failed")));
            let position = call.await.map_err(failed)?;
            if position > self.source.feed.head()
                && position
                    > self.source.feed.refresh_head().await.map_err(ApplyError::Transient)?
            {
                let message = format!(
                    "it gave position {position}, which is past the end of this log; clear the saved position"
                );
                return Err(failed(Error::configuration(message)));
            }
            for stream in self.streams.iter_mut().filter(|stream| is_named(stream)) {
                stream.resumes_after = position;
            }
        }
        let forward = self.streams.iter().filter(|stream| !stream.spec.is_backward);
        self.position = forward.map(|stream| stream.resumes_after).min().unwrap_or(self.target);
        self.cursor.skip_to(self.position);
        Ok(())
    }
}
