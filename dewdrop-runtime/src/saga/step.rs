//! One record while a worker has it open: its handlers run, it is saved, and its outbox is sent.

use std::sync::Arc;

use futures_util::future::try_join;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::consumer::Sagas;
use super::context::{Change, SagaContext};
use super::definition::{SagaCall, SagaHandler, Trigger};
use super::record::{Association, Deadline, Hint, SagaInstance, SagaRecord, key_of};
use crate::error::Error;
use crate::handler::{MessageContext, Outgoing, Services};
use crate::limits::{HANDLER_EFFECTS, SLOT_BYTES};
use crate::message::readable::storable;
use crate::message::{Cause, Erased, Position};
use crate::panics;
use crate::processor::handlers::failed;
use crate::processor::worker::Worker;
use crate::processor::{Checkpoint, WorkError};
use crate::store::SlotVersion;
use crate::work::effect::derived_id;
use crate::work::{Action, Effect, Item, Rejection, Timer, Work};

/// Enough writes to share commits, and too few to time out in the queue for a connection.
const WRITES_AT_ONCE: usize = 128;

async fn all<T>(writes: Vec<impl Future<Output = Result<T, Error>>>) -> Result<(), Error> {
    stream::iter(writes).buffer_unordered(WRITES_AT_ONCE).try_collect::<Vec<_>>().await.map(drop)
}

pub(super) struct OpenRecord<'a> {
    sagas: &'a Sagas,
    pub worker: &'a Worker,
    pub key: String,
    /// The position of the work that the record was opened for.
    pub position: Position,
    /// The id of the work that the record was opened for.
    work: Uuid,
    /// The effect at which `send` stopped with an error, for `open_and_send` to set aside.
    unsent: Option<Effect>,
    /// Set for work that only sets the scene of a test. Its handlers' effects are dropped.
    is_history: bool,
    record: SagaRecord,
    version: Option<SlotVersion>,
    /// Index keys to store before the record, as `new_timers` are, so that a crash leaves no
    /// association or deadline that cannot be found.
    new_hints: Vec<String>,
    new_timers: Vec<Timer>,
}

impl<'a> OpenRecord<'a> {
    async fn open(sagas: &'a Sagas, worker: &'a Worker, work: &Work) -> Result<Self, Error> {
        let stored = sagas.records.read(&work.sequence).await?;
        let (record, version) = stored.map(|stored| (stored.value, stored.version)).unzip();
        // A deadline has no position in the log, so it counts as history only while every position
        // does.
        let position = work.event().map_or(u64::MAX.into(), |_| work.position);
        let is_history = worker.runner.services.observer.is_history(position);
        Ok(Self {
            sagas,
            worker,
            key: work.sequence.clone(),
            position: work.position,
            work: work.id,
            unsent: None,
            is_history,
            record: record.unwrap_or_default(),
            version,
            new_hints: Vec::new(),
            new_timers: Vec::new(),
        })
    }

    fn services(&self) -> &'a Services {
        &self.worker.runner.services
    }

    /// The key of the worker's log in `SagaRecord::handled`.
    pub(super) fn source(&self) -> &'a str {
        self.worker.runner.context.as_deref().unwrap_or_default()
    }

    /// What the record has handled of the worker's log.
    pub(super) fn checkpoint(&mut self) -> &mut Checkpoint {
        self.record.handled.entry(self.source().to_owned()).or_default()
    }

    pub(super) fn associated(&self, property: &str, value: &str) -> Vec<usize> {
        let sagas = self.record.sagas.iter().enumerate();
        sagas.filter(|(_, saga)| saga.is_associated(property, value)).map(|(at, _)| at).collect()
    }

    pub(super) fn start(&mut self, id: Uuid, property: &str, value: &str) -> Result<usize, Error> {
        let definition = &self.sagas.definition;
        let state = self.encode(&*panics::catch(definition.rust_name, definition.new)?)?;
        let property = property.to_owned();
        let value = value.to_owned();
        self.record.sagas.push(SagaInstance {
            id,
            state,
            started_at: self.services().settings.clock.micros(),
            associations: vec![Association { property, value, hint: None }],
            deadlines: Vec::new(),
            has_ended: false,
        });
        Ok(self.record.sagas.len() - 1)
    }

    /// Removes a due deadline, and gives it with the index of its saga. `None` if the deadline was
    /// cancelled or has fired, or if the timer is from an attempt that was not saved, and so is
    /// early.
    pub(super) fn take_deadline(&mut self, id: Uuid) -> Option<(usize, Deadline)> {
        let now = self.services().settings.clock.micros();
        let is_it = |deadline: &mut Deadline| deadline.id == id && deadline.due <= now;
        let mut sagas = self.record.sagas.iter_mut().enumerate();
        sagas.find_map(|(at, saga)| Some((at, saga.deadlines.extract_if(.., is_it).next()?)))
    }

    fn encode(&self, state: &Erased) -> Result<Box<RawValue>, Error> {
        let definition = &self.sagas.definition;
        let encode = || storable(&(definition.encode)(state)?, SLOT_BYTES, definition.decode);
        panics::catch(definition.rust_name, encode)?.map_err(|cause: String| {
            let message =
                format!("the state of `{}` cannot be stored: {cause}", definition.rust_name);
            Error::encoding(message)
        })
    }

    /// Runs a handler of the saga at index `at`. After an error the open record may be half
    /// changed, and must be dropped without saving.
    pub(super) async fn run(
        &mut self,
        at: usize,
        handler: &SagaHandler,
        call: SagaCall,
    ) -> Result<(), WorkError> {
        let outcome = self.try_run(at, handler, call).await;
        outcome.map_err(|error| {
            WorkError::of_handler(failed(handler.info.name, &error), handler.retry)
        })
    }

    async fn try_run(
        &mut self,
        at: usize,
        handler: &SagaHandler,
        mut call: SagaCall,
    ) -> Result<(), Error> {
        let definition = &self.sagas.definition;
        let saga = &self.record.sagas[at];
        let id = saga.id;
        let name = handler.info.name;
        let decode = || (definition.decode)(saga.state.get().as_bytes());
        let mut state = panics::catch(definition.rust_name, decode)?.map_err(|cause| {
            let message = format!(
                "cannot read the state of the saga {}: {cause}; give a new field `#[serde(default)]`, and retry",
                self.key
            );
            Error::decoding(message)
        })?;

        let seed = derived_id(id, format_args!("{} {}", call.message_id(), handler.info.method()));
        let outgoing = Outgoing::of(seed, ["", ""]);
        call.event.iter_mut().for_each(|event| event.outgoing = Some(Arc::clone(&outgoing)));
        let mut context =
            SagaContext { message: call.message.clone(), outgoing, changes: Vec::new() };
        let actor = &self.worker.runner.actor;
        self.services()
            .call_handler(actor, name, || (handler.call)(&mut *state, &call, &mut context))
            .await?;

        let effects = context.outgoing.close()?;
        if call.refused.is_none() {
            self.record.last_work = self.work;
        }
        if !self.is_history {
            self.record.outbox.extend(effects.into_iter().map(|effect| (id, effect)));
        }
        self.record.sagas[at].state = self.encode(&*state)?;
        let cause = call.cause();
        let changes = context.changes.into_iter();
        for (number, change) in changes.chain(handler.ends.then_some(Change::End)).enumerate() {
            self.apply(at, change, derived_id(seed, format_args!("change {number}")), &cause)?;
        }
        Ok(())
    }

    fn apply(&mut self, at: usize, change: Change, id: Uuid, cause: &Cause) -> Result<(), Error> {
        let now = self.services().settings.clock.micros();
        let SagaRecord { sagas, spent, .. } = &mut self.record;
        let key = &self.key;
        let saga = &mut sagas[at];
        let hint_of = |association: Association| association.hint.map(Hint::Association);
        match change {
            _ if saga.has_ended => {}
            Change::Associate(property, value) => {
                if let Some(value) = value?.filter(|value| !saga.is_associated(&property, value)) {
                    // Each association gets an index key of its own, so that deleting a spent key
                    // never removes a newer association with the same value.
                    let own = key_of(&property, &value);
                    let hint = (own != *key).then(|| format!("{own}{}", id.simple()));
                    self.new_hints.extend(hint.clone());
                    saga.associations.push(Association { property, value, hint });
                }
            }
            Change::Dissociate(property, value) => {
                let value = value?;
                let is_it = |held: &mut Association| {
                    held.property == property && Some(&held.value) == value.as_ref()
                };
                spent.extend(saga.associations.extract_if(.., is_it).filter_map(hint_of));
            }
            Change::Schedule(name, due) => {
                self.sagas.deadline_handler(&name)?;
                let order = self.sagas.timers.next_order(now);
                let work =
                    Work::new(id, key.clone(), Position::START, Item::Deadline(name.clone()));
                self.new_timers.push(Timer::new(due, order, work));
                saga.deadlines.push(Deadline { id, name, due, order, cause: cause.clone() });
            }
            Change::Cancel(name) => {
                let cancelled = saga.deadlines.extract_if(.., |deadline| deadline.name == name);
                spent.extend(cancelled.map(|deadline| deadline.hint()));
            }
            Change::End => {
                saga.has_ended = true;
                spent.extend(saga.associations.drain(..).filter_map(hint_of));
                spent.extend(saga.deadlines.drain(..).map(|deadline| deadline.hint()));
            }
        }
        if saga.associations.len().max(saga.deadlines.len()) > HANDLER_EFFECTS {
            return Err(Error::invalid(format!(
                "a saga has at most {HANDLER_EFFECTS} associations and as many deadlines"
            )));
        }
        Ok(())
    }

    pub(super) async fn save(&mut self) -> Result<(), WorkError> {
        let sagas = self.sagas;
        let settings = &self.services().settings;
        let record = &mut self.record;
        let mut spent = Vec::new();
        if record.outbox.is_empty() {
            record.sagas.retain(|saga| !saga.has_ended);
            spent = std::mem::take(&mut record.spent);
        }
        record.expires_at =
            record.sagas.is_empty().then(|| settings.clock.after(settings.idempotency_lifetime));
        self.new_timers.extend(record.expires_at.map(|due| {
            let id = derived_id(Uuid::nil(), &self.key);
            Timer::new(due, 0, Work::new(id, self.key.clone(), Position::START, Item::Sweep))
        }));

        let hints = std::mem::take(&mut self.new_hints);
        let timers = std::mem::take(&mut self.new_timers);
        let has_hints = !hints.is_empty();
        let hints = all(hints.iter().map(|hint| sagas.index.create(hint, &self.key)).collect());
        let timers =
            all(timers.iter().map(|timer| self.worker.put_timer(&sagas.timers, timer)).collect());
        try_join(hints, timers).await?;
        if has_hints {
            sagas.lookups.forget();
        }
        self.worker.hold_lease().await?;
        self.version = Some(sagas.records.write(&self.key, self.version, &self.record).await?);

        let removals = spent.iter().map(async |hint| match hint {
            Hint::Association(key) => sagas.index.remove(key).await,
            Hint::Timer(key) => sagas.timers.slots.remove(key).await,
        });
        all(removals.collect()).await?;
        Ok(())
    }

    /// Opens the record, and sends what an earlier step has left. If that step's letter was
    /// discarded or skipped, a command that still fails is set aside, so that the saga can go on.
    pub(super) async fn open_and_send(
        sagas: &'a Sagas,
        worker: &'a Worker,
        work: &Work,
    ) -> Result<Self, WorkError> {
        let mut open = Self::open(sagas, worker, work).await?;
        loop {
            let (error, effect) = match (open.send().await, open.unsent.take()) {
                (Err(WorkError::Failed { error, .. }), Some(effect))
                    if open.record.last_work != work.id =>
                {
                    (error, effect)
                }
                (outcome, _) => return outcome.map(|()| open),
            };
            worker.set_aside(&work.sequence, effect.clone(), &error).await?;
            open = Self::open(sagas, worker, work).await?;
            open.record.outbox.retain(|(_, queued)| queued.id != effect.id);
            open.save().await?;
        }
    }

    /// Sends the outbox in order. An effect's id is its idempotency key, so sending it again after
    /// a crash changes nothing.
    pub(super) async fn send(&mut self) -> Result<(), WorkError> {
        let mut is_saved = true;
        while !self.record.outbox.is_empty() {
            let outbox = &mut self.record.outbox;
            let Some((at, outcome)) = self.worker.deliver(outbox, |(_, effect)| effect).await
            else {
                outbox.clear();
                is_saved = false;
                break;
            };
            outbox.drain(..at);
            let (saga, effect) = outbox.remove(0);
            self.unsent = Some(effect.clone());
            is_saved = self.handle_rejection(saga, &effect, outcome?).await?;
        }
        self.unsent = None;
        if is_saved { Ok(()) } else { self.save().await }
    }

    /// Runs the rejection handler for a refused effect and saves the record, or else sets the
    /// effect aside. Gives whether the record was saved.
    async fn handle_rejection(
        &mut self,
        saga: Uuid,
        effect: &Effect,
        rejection: Rejection,
    ) -> Result<bool, WorkError> {
        let sagas = self.sagas;
        let at = self.record.sagas.iter().position(|instance| instance.id == saga);
        let taker = |handler: &'a SagaHandler| match (&handler.trigger, &effect.action) {
            (Trigger::Rejection(taken), Action::Send(sent)) if taken.name == sent.name => {
                Some((handler, taken, sent))
            }
            _ => None,
        };
        let takers = sagas.definition.handlers.iter().filter_map(taker);
        let taker = takers.min_by_key(|(_, taken, sent)| taken.module != sent.module);
        let Some((at, (handler, taken, sent))) = at.zip(taker) else {
            self.worker.set_aside(&self.key, effect.renewed(), &rejection.into()).await?;
            return Ok(false);
        };
        let refused = Some((taken.decode(sent.payload.get().as_bytes())?, rejection));
        let host = Arc::clone(&self.worker.host);
        let message = MessageContext::of_stored(effect.id, host, sent.cause.as_ref());
        self.run(at, handler, SagaCall { message, event: None, refused }).await?;
        self.save().await.map(|()| true)
    }

    /// Deletes the record, if it has no saga left and `expires_at` has passed.
    pub(super) async fn sweep(&mut self) -> Result<(), WorkError> {
        let now = self.services().settings.clock.micros();
        if let Some(version) = self.version
            && self.record.expires_at.is_some_and(|time| time <= now)
        {
            self.sagas.records.delete(&self.key, version).await?;
        }
        Ok(())
    }
}
