//! A view's window: the events since its last commit, applied to rows in memory.
//!
//! Invariant: the store is read as of the checkpoint, since only this worker changes the rows. A
//! worker that has been replaced may read anything, but its commit fails. A view of several logs has
//! a worker for each, so there a window begins by locking the others out.
//!
//! Events are applied a [`run`] at a time, which ends where one of the model's own handlers has to
//! see the rows. Each table's [`buffer`] takes every [`row`] that the run reaches through it.

mod buffer;
mod connection;
mod kept;
mod row;
mod run;

use std::future::poll_fn;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use self::buffer::Buffer;
use self::connection::Connection;
use self::run::{Run, cannot_apply};
use super::layout::{Key, TableType};
use super::link::Rows;
use super::model::View;
use super::query::read::rows_with;
use crate::clock::Micros;
use crate::error::Error;
use crate::feed::EventBatch;
use crate::handler::{Delivery, MaybeAsync, MessageContext, MessageKind, Subject};
use crate::keyring::{ERASED_TYPE, Keyring, erased_key};
use crate::message::{AnyEvent, Erased, Position};
use crate::panics;
use crate::processor::worker::Worker;
use crate::processor::{Checkpoint, Dispatcher, ProcessorState, WorkError};
use crate::store::tables::{RowWrite, TableChange, TableSession};
use crate::store::{SlotChange, SlotVersion, StoreError};
use crate::telemetry::{ActiveHandler, EVENTS};

/// While it catches up, a window takes events for this long, so that a row which many of them change
/// is written once.
const WINDOW_TIME: Duration = Duration::from_millis(250);
/// Up to this many records are committed with one call. More need a session, which has no limit.
const SMALL_WRITE: usize = 512;
/// After this many lost races for the processor's state, a commit locks it instead.
const ATTEMPTS: usize = 3;
const REPORT_GAP: Duration = Duration::from_secs(5);

pub(super) struct Window<'a> {
    view: &'a View,
    worker: &'a Worker,
    connection: Connection<'a>,
    buffers: Vec<Buffer<'a>>,
    /// The last sequence number that an event has been given, and the last that is stored.
    sequence: u64,
    stored_sequence: u64,
    /// How far the window has got. It is always between commands.
    reached: Position,
    /// When the window took its first event. `None` while it is empty.
    opened: Option<Instant>,
    reported: Instant,
    /// The processor's state as the last commit left it, if that is known.
    last_saved: Option<(SlotVersion, ProcessorState)>,
}

impl<'a> Window<'a> {
    pub(super) async fn new(view: &'a View, worker: &'a Worker) -> Result<Self, Error> {
        let catalog = &view.services.catalog;
        let sequence = view.sequences.read(&view.key).await?.map_or(0, |stored| stored.value);
        Ok(Self {
            view,
            worker,
            connection: Connection::new(view),
            buffers: view.tables.iter().map(|table| Buffer::new(table, catalog)).collect(),
            sequence,
            stored_sequence: sequence,
            reached: worker.checkpoint().whole(),
            opened: None,
            reported: Instant::now(),
            last_saved: None,
        })
    }

    async fn open(&mut self) -> Result<(), Error> {
        if self.opened.is_none() && self.view.has_several_logs {
            self.sequence = self.connection.take_turn().await?;
            self.stored_sequence = self.sequence;
            self.buffers.iter_mut().for_each(Buffer::forget);
        }
        self.opened.get_or_insert_with(Instant::now);
        Ok(())
    }

    /// Waits for the lease, unless a transaction is open: on SQLite, a renewal would wait for that.
    /// The commit still fails if another node has taken over.
    async fn hold_lease(&mut self) -> Result<(), WorkError> {
        if self.connection.is_open() { Ok(()) } else { self.worker.hold_lease().await }
    }

    fn is_full(&self) -> bool {
        self.opened.is_some_and(|opened| opened.elapsed() >= WINDOW_TIME)
            || self.connection.is_pinned()
            || self.buffers.iter().any(Buffer::is_full)
    }

    /// Applies a batch's events, each with whether it is a replay.
    async fn apply_all(&mut self, mut events: &[(&AnyEvent, bool)]) -> Result<(), WorkError> {
        let view = self.view;
        let has_interceptors = !view.services.interceptors.is_empty();
        let ends_run = |(event, _): &(&AnyEvent, bool)| {
            has_interceptors || view.handlers.own.get(event.kind()).is_some()
        };
        if events.split_last().is_some_and(|(_, before)| before.iter().any(ends_run)) {
            self.open().await?;
            for buffer in &mut self.buffers {
                buffer.prefetch(&mut self.connection, &Run::new(buffer.table, events, 0)?).await?;
            }
        }
        while !events.is_empty() {
            let run;
            (run, events) = events
                .split_at(events.iter().position(ends_run).map_or(events.len(), |last| last + 1));
            let Some(&(last, is_replay)) = run.last() else { break };
            self.hold_lease().await?;
            let _active = ActiveHandler::new(Arc::clone(&self.worker.runner.name));
            self.open().await?;
            let host = &self.worker.host;
            let delivery = Delivery {
                event: last,
                host,
                added_metadata: None,
                position: last.position(),
                is_replay,
            };
            let started = Instant::now();
            let outcome = match has_interceptors {
                true => self.apply_intercepted(run, delivery).await,
                false => self.apply(run, delivery).await,
            };
            // A replay is too fast to time, and the events of a run share its time.
            let each = started.elapsed() / u32::try_from(run.len()).unwrap_or(u32::MAX);
            let failure = outcome.as_ref().err().map(Error::kind);
            for (event, _) in run
                .iter()
                .filter(|(_, is_replay)| !is_replay && (failure.is_none() || run.len() == 1))
            {
                EVENTS.record_time(view.services.catalog.label_of(event.kind()), each, failure);
            }
            outcome?;
            if self.is_full()
                && events.first().is_some_and(|(next, _)| !last.shares_commit_with(next))
            {
                self.reached = last.position();
                self.commit().await?;
                if self.worker.stop.is_cancelled() {
                    return Err(WorkError::Stopped);
                }
            }
        }
        Ok(())
    }

    async fn apply_intercepted(
        &mut self,
        run: &[(&AnyEvent, bool)],
        delivery: Delivery<'_>,
    ) -> Result<(), Error> {
        let view = self.view;
        let services = &view.services;
        let event = delivery.event;
        let name = services.catalog.label_of(event.kind());
        let subject = Subject { kind: MessageKind::Event, name, payload: event.value()? };
        let actor = &self.worker.runner.actor;
        let window = &tokio::sync::Mutex::new(self);
        let handler = |context: MessageContext| async move {
            let delivery = Delivery { added_metadata: Some(&context.metadata), ..delivery };
            window.lock().await.apply(run, delivery).await
        };
        let wrapped = services.interceptors.wrap(subject, delivery.context().message, handler);
        let mut wrapped = pin!(services.waits.run_as(actor, wrapped));
        loop {
            // If the window is free, it is an interceptor that waits, and perhaps for the store.
            let next = poll_fn(|context| match wrapped.as_mut().poll(context) {
                Poll::Ready(outcome) => Poll::Ready(Ok(outcome)),
                Poll::Pending => match window.try_lock() {
                    Ok(free) if free.connection.is_open() && !free.connection.is_pinned() => {
                        Poll::Ready(Err(free))
                    }
                    _ => Poll::Pending,
                },
            });
            match next.await {
                Ok(outcome) => return outcome.map_err(|error| cannot_apply(event, &error))?,
                Err(mut free) => free.pause().await?,
            }
        }
    }

    /// Applies a run to every table, and then gives its last event to the model's own handlers.
    async fn apply(
        &mut self,
        events: &[(&AnyEvent, bool)],
        last: Delivery<'_>,
    ) -> Result<(), Error> {
        for buffer in &mut self.buffers {
            let run = Run::new(buffer.table, events, self.sequence)?;
            // Only joins and waiting events need the numbers to last.
            if buffer.table.handlers.keep_events() {
                self.sequence += run.events.len() as u64;
            }
            buffer.apply(&mut self.connection, &run, last).await?;
        }
        let view = self.view;
        for handler in view.handlers.own.get(last.event.kind()).into_iter().flatten() {
            let name = handler.info.name;
            let actor = &self.worker.runner.actor;
            let call = async {
                let (mut model, requests) = view.connected_model()?;
                match panics::catch(name, || (handler.call)(&mut *model, last))?? {
                    MaybeAsync::Ready(()) => Ok(()),
                    MaybeAsync::Pending(call) => {
                        view.services.run_handler(actor, name, requests.drive(call, self)).await
                    }
                }
            };
            let failed = |error: Error| {
                cannot_apply(last.event, &error.during(format_args!("`{name}` failed")))
            };
            call.await.map_err(failed)?;
        }
        Ok(())
    }

    /// What these buffers have to write.
    async fn take_changes(
        &mut self,
        buffers: Range<usize>,
        is_lasting: bool,
    ) -> Result<Vec<TableChange>, Error> {
        let mut encoded = Vec::new();
        while let Some(buffer) = self.buffers[buffers.clone()].get(encoded.len()) {
            match buffer.encode_unwritten(&mut self.connection).await {
                // A new subject's key has to wait for SQLite's one writer. Rows that the transaction
                // had are then unwritten again, in any buffer.
                Err(error) if Keyring::can_supply(&error) && !self.connection.is_pinned() => {
                    self.pause().await?;
                    encoded.clear();
                }
                outcome => encoded.push(outcome?),
            }
        }
        let mut changes = Vec::new();
        for (buffer, encoded) in self.buffers[buffers].iter_mut().zip(encoded) {
            changes.extend(buffer.take_encoded(encoded, is_lasting)?);
        }
        Ok(changes)
    }

    /// Takes an erased subject's hashes out of the indexes.
    async fn erase(&mut self, event: &AnyEvent) -> Result<(), WorkError> {
        let keyring = &self.view.services.keyring;
        if keyring.erasures() <= event.revision() {
            keyring.check_now().await?;
        }
        self.hold_lease().await?;
        self.open().await?;
        let key = erased_key(event.data())?;
        for buffer in &mut self.buffers {
            buffer.erase(&mut self.connection, key).await?;
        }
        Ok(())
    }

    /// Stores the rows and the checkpoint.
    async fn commit(&mut self) -> Result<(), WorkError> {
        let Self { view, worker, .. } = *self;
        let checkpoint = Checkpoint::at(self.reached);
        if self.opened.take().is_some() {
            self.hold_lease().await?;
            let changes = self.take_changes(0..self.buffers.len(), true).await?;
            let has_numbered =
                std::mem::replace(&mut self.stored_sequence, self.sequence) != self.sequence;
            let sequence = (has_numbered || view.has_several_logs)
                .then(|| view.sequences.putting(view.key.clone(), &self.sequence));
            let sequence = sequence.transpose()?;
            let size = changes.iter().map(|change| change.records.len() + change.deleted.1.len());
            if self.connection.is_writing()
                || view.has_several_logs
                || size.sum::<usize>() > SMALL_WRITE
            {
                self.commit_in_session(changes, sequence, &checkpoint).await?;
            } else {
                self.commit_at_once(changes, sequence, &checkpoint).await?;
            }
            self.buffers.iter_mut().for_each(Buffer::note_committed);
            worker.note_saved(&checkpoint);
            worker.report(None);
        }
        // The coordinator has nothing to save, so it is told of no event.
        worker.pass(&checkpoint, Position::START);
        worker.runner.changed.send_replace(());
        Ok(())
    }

    async fn commit_in_session(
        &mut self,
        changes: Vec<TableChange>,
        sequence: Option<SlotChange>,
        checkpoint: &Checkpoint,
    ) -> Result<(), WorkError> {
        self.view.recent_rows.clear();
        self.last_saved = None;
        let session = self.connection.writer().await?;
        session.write(changes).await?;
        if let Some(sequence) = sequence {
            session.change_slots(vec![sequence]).await?;
        }
        self.worker.save_in(session, Some(checkpoint)).await??;
        Ok(self.connection.commit().await?)
    }

    /// Commits with one call to the store, which expects the processor's state as this window last
    /// saved it. The call is repeated if something else, such as a lease renewal, has changed that.
    async fn commit_at_once(
        &mut self,
        changes: Vec<TableChange>,
        sequence: Option<SlotChange>,
        checkpoint: &Checkpoint,
    ) -> Result<(), WorkError> {
        let Self { view, worker, .. } = *self;
        self.connection.release().await?;
        let changes: Arc<[_]> = changes.into();
        for _ in 0..ATTEMPTS {
            let (change, state) = worker.saving(self.last_saved.take(), checkpoint).await?;
            let write = RowWrite {
                changes: Arc::clone(&changes),
                checkpoint: change,
                other_slot: sequence.clone(),
            };
            match view.database()?.write_rows(write).await {
                Ok(version) => self.last_saved = Some((version, state)),
                Err(StoreError::SlotChanged) => continue,
                Err(error) => return Err(error.into()),
            }
            // Rows from the middle of a replay would go back in time.
            if self.reached >= worker.replay_end() {
                view.recent_rows.add(&view.tables, &changes, self.reached);
            }
            return Ok(());
        }
        self.commit_in_session(changes.to_vec(), sequence, checkpoint).await
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        self.view.recent_rows.clear();
    }
}

#[async_trait]
impl Dispatcher for Window<'_> {
    async fn handle_batch(&mut self, batch: &EventBatch) -> Result<(), WorkError> {
        let Worker { runner, segment, .. } = self.worker;
        let events = batch
            .events
            .iter()
            .filter(|event| event.position() > self.reached && runner.wants(event));
        let is_replay = |event: &AnyEvent| {
            segment.is_replay("", event) || runner.source.observer.is_history(event.position())
        };
        let events: Vec<_> = events.map(|event| (event, is_replay(event))).collect();
        let is_erasure = |(event, _): &(&AnyEvent, bool)| event.event_type() == ERASED_TYPE;
        for part in events.split_inclusive(is_erasure) {
            let erasure = part.last().filter(|last| is_erasure(last));
            self.apply_all(&part[..part.len() - erasure.iter().len()]).await?;
            if let Some((event, _)) = erasure {
                self.erase(event).await?;
            }
        }
        self.reached = self.reached.max(batch.next);
        let head = runner.source.feed.head();
        let is_at_end = batch.is_last || batch.is_local || self.reached >= head;
        if !is_at_end && self.reported.elapsed() >= REPORT_GAP {
            self.reported = Instant::now();
            let tenant = runner.services.tenant.as_deref();
            tracing::info!(view = &*runner.name, tenant, position = %self.reached, %head, "a stored view is catching up");
        }
        // No transaction stays open while the log is read, since SQLite has one writer.
        if is_at_end
            || self.opened.is_none()
            || self.view.has_several_logs
            || self.connection.is_writing()
            || self.is_full()
        {
            return self.commit().await;
        }
        Ok(self.pause().await?)
    }

    async fn fire_timers(&mut self, _: Micros) -> Result<(), WorkError> {
        self.worker.note_no_timers();
        Ok(())
    }

    /// A view has no letters. But after a reset its state says that some may be due, which keeps its
    /// tenant active until a worker has looked.
    async fn retry_letters(&mut self) -> Result<(), WorkError> {
        self.worker.retry_letters().await
    }

    async fn flush(&mut self) -> Result<(), WorkError> {
        if self.opened.is_some() { self.commit().await } else { Ok(()) }
    }
}

#[async_trait]
impl Rows for Window<'_> {
    async fn session(&mut self, table: &TableType) -> Result<&mut dyn TableSession, Error> {
        if self.buffers[table.index].has_unwritten_rows() {
            let changes = self.take_changes(table.index..table.index + 1, false).await?;
            self.connection.writer().await?.write(changes).await?;
        }
        self.connection.reader().await
    }

    async fn get(
        &mut self,
        table: &TableType,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, Box<Erased>)>, Error> {
        let mut found = Vec::new();
        let mut unknown = Vec::new();
        for key in keys {
            match self.buffers[table.index].peek(&key) {
                Some(row) => found.extend(Some(key).zip(row)),
                None => unknown.push(key),
            }
        }
        if !unknown.is_empty() {
            found.extend(rows_with(self.connection.reader().await?, table, unknown).await?);
        }
        Ok(found)
    }

    async fn set(
        &mut self,
        table: &TableType,
        key: Key,
        row: Option<Box<Erased>>,
    ) -> Result<(), Error> {
        self.buffers[table.index].set(&mut self.connection, key, row).await
    }

    /// What the handler waits for may need the connection, or SQLite's one writer.
    async fn pause(&mut self) -> Result<(), Error> {
        if self.connection.release().await? {
            self.buffers.iter_mut().for_each(Buffer::note_undone);
        }
        Ok(())
    }
}
