//! Finds the sagas that an event or a deadline is for.

use std::sync::Arc;

use async_trait::async_trait;
use uuid::Uuid;

use super::definition::{EventTrigger, SagaCall, SagaDefinition, SagaHandler, Trigger};
use super::lookups::Lookups;
use super::record::{RunningSaga, SagaRecord, key_of};
use super::step::OpenRecord;
use crate::error::Error;
use crate::handler::{EventContext, Host, MessageContext, Services};
use crate::message::{AnyEvent, ByKind};
use crate::panics;
use crate::processor::handlers::{intercepted, stored_field};
use crate::processor::worker::Worker;
use crate::processor::{Checkpoint, Consumer, Segment, WorkError};
use crate::store::Slots;
use crate::store::kinds::{ASSOCIATION, SAGA, of_processor};
use crate::work::effect::derived_id;
use crate::work::{Item, Timers, Work};

pub(crate) struct Sagas {
    pub definition: Arc<SagaDefinition>,
    pub timers: Arc<Timers>,
    pub(super) records: Slots<SagaRecord>,
    /// For each association that did not start its saga, the key of that saga's record.
    pub(super) index: Slots<String>,
    pub(super) lookups: Lookups,
    by_kind: ByKind<Vec<usize>>,
}

/// A handler of an event, and the event's association value for that handler.
struct Match<'a> {
    handler: &'a SagaHandler,
    trigger: &'a EventTrigger,
    value: String,
}

impl Sagas {
    pub(crate) fn new(services: &Services, definition: &Arc<SagaDefinition>) -> Self {
        let store = &services.store;
        let name = services.naming.category(definition.spec.name);
        let mut by_kind = ByKind::<Vec<usize>>::default();
        for (index, handler) in definition.handlers.iter().enumerate() {
            if let Trigger::Event(trigger) = &handler.trigger
                && let Some(kind) = services.catalog.kind_of(trigger.event.id)
            {
                by_kind.entry(kind).get_or_insert_default().push(index);
            }
        }
        Self {
            definition: Arc::clone(definition),
            timers: Timers::new(store, &name),
            records: Slots::new(store, of_processor(SAGA, &name)),
            index: Slots::new(store, of_processor(ASSOCIATION, &name)),
            lookups: Lookups::default(),
            by_kind,
        }
    }

    /// Up to `limit` running sagas whose ids follow `after`.
    pub(crate) async fn list(&self, after: &str, limit: usize) -> Result<Vec<RunningSaga>, Error> {
        let key = after.split('.').next().unwrap_or_default();
        let mut listing = self.records.list("").starting_at(key);
        let mut sagas = Vec::new();
        while sagas.len() < limit
            && let Some(record) = listing.next().await?
        {
            let running = RunningSaga::all_in(&record.key, record.value);
            sagas.extend(running.filter(|saga| saga.id() > after));
        }
        sagas.truncate(limit);
        Ok(sagas)
    }

    /// How many sagas are running. Counting stops once it reaches `most`.
    pub(crate) async fn count(&self, most: usize) -> Result<usize, Error> {
        let mut listing = self.records.list("");
        let mut count = 0;
        while count < most
            && let Some(record) = listing.next().await?
        {
            count += record.value.sagas.iter().filter(|saga| !saga.has_ended).count();
        }
        Ok(count)
    }

    pub(crate) async fn find(
        &self,
        property: &str,
        value: &str,
    ) -> Result<Vec<RunningSaga>, Error> {
        let mut sagas = Vec::new();
        for key in self.keys_of(property, value).await? {
            let Some(mut record) = self.records.read(&key).await? else { continue };
            record.value.sagas.retain(|saga| saga.is_associated(property, value));
            sagas.extend(RunningSaga::all_in(&key, record.value));
        }
        Ok(sagas)
    }

    /// The keys of the records that may have this association. The first is the record that the
    /// association would start.
    async fn keys_of(&self, property: &str, value: &str) -> Result<Vec<String>, Error> {
        let own = key_of(property, value);
        let hinted = self.index.list(&own).all().await?;
        Ok(distinct([own].into_iter().chain(hinted.into_iter().map(|hint| hint.value))))
    }

    fn matches(&self, event: &AnyEvent) -> Vec<Match<'_>> {
        let handlers = self.by_kind.get(event.kind()).into_iter().flatten();
        let matched = handlers.filter_map(|&index| {
            let handler = &self.definition.handlers[index];
            let Trigger::Event(trigger) = &handler.trigger else { return None };
            let read = |value| panics::catch(trigger.field, || (trigger.value)(value)).flatten();
            // An event that does not decode is parked, where possible with its own saga.
            let value = event.value().and_then(read).unwrap_or_else(|_| {
                stored_field(event, trigger.field).or_else(|| Some(event.stream().to_owned()))
            });
            Some(Match { handler, trigger, value: value? })
        });
        matched.collect()
    }

    /// Whether a start event must start no saga: another record has just handled the event, or has
    /// a saga with its association.
    async fn is_started_elsewhere(
        &self,
        open: &OpenRecord<'_>,
        event: &AnyEvent,
        found: &Match<'_>,
    ) -> Result<bool, Error> {
        let property = found.trigger.key;
        let value = &found.value;
        for key in self.keys_of(property, value).await?.iter().skip(1) {
            let Some(other) = self.records.read(key).await? else { continue };
            let has_had = |checkpoint: &Checkpoint| {
                checkpoint.position == event.position() && checkpoint.covers(event)
            };
            if other.value.handled.get(open.source()).is_some_and(has_had)
                || other.value.sagas.iter().any(|saga| saga.is_associated(property, value))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn deliver(
        &self,
        open: &mut OpenRecord<'_>,
        event: &AnyEvent,
        is_replay: bool,
        matches: Vec<Match<'_>>,
        message: MessageContext,
    ) -> Result<(), WorkError> {
        let context = EventContext {
            message: message.clone(),
            event: event.clone(),
            position: event.position(),
            is_replay,
            outgoing: None,
        };
        let mut is_noted = false;
        for found in matches {
            let property = found.trigger.key;
            let value = &found.value;
            let mut sagas = open.associated(property, value);
            if sagas.is_empty() && found.trigger.is_init && open.key == key_of(property, value) {
                // The record notes the event even if no saga starts, so that a repeat of the event
                // starts none either.
                is_noted = true;
                if !self.is_started_elsewhere(open, event, &found).await? {
                    let name = self.definition.spec.name;
                    let id = derived_id(event.id(), format_args!("{name} {property}"));
                    sagas.push(open.start(id, property, value)?);
                }
            }
            for saga in sagas {
                is_noted = true;
                let event = Some(context.clone());
                let call = SagaCall { message: message.clone(), event, refused: None };
                open.run(saga, found.handler, call).await?;
            }
        }
        if is_noted {
            open.checkpoint().include(event);
            open.save().await?;
        }
        Ok(())
    }

    /// Runs the handler of the deadline `id`, if the record still has that deadline.
    async fn fire_deadline(
        &self,
        open: &mut OpenRecord<'_>,
        id: Uuid,
        name: &str,
    ) -> Result<(), WorkError> {
        let Some((saga, deadline)) = open.take_deadline(id) else { return Ok(()) };
        let handler = self.deadline_handler(name)?;
        let host = Arc::clone(&open.worker.host);
        let message = MessageContext::of_stored(id, host, Some(&deadline.cause));
        open.run(saga, handler, SagaCall { message, event: None, refused: None }).await?;
        let read_to = Checkpoint::at(open.position);
        open.checkpoint().raise(&read_to);
        open.save().await?;
        open.worker.runner.services.observer.deadline_fired(&deadline.name);
        Ok(())
    }

    pub(super) fn deadline_handler(&self, name: &str) -> Result<&SagaHandler, Error> {
        let is_it = |handler: &&SagaHandler| matches!(handler.trigger, Trigger::Deadline(own) if own == name);
        self.definition.handlers.iter().find(is_it).ok_or_else(|| {
            Error::configuration(format!(
                "`{}` has no handler for the deadline {name:?}; add `#[deadline_handler(name = {name:?})]`",
                self.definition.rust_name
            ))
        })
    }
}

#[async_trait]
impl Consumer for Sagas {
    fn handles(&self, event: &AnyEvent) -> bool {
        self.by_kind.get(event.kind()).is_some()
    }

    fn sequence(&self, event: &AnyEvent) -> String {
        let first = self.matches(event).into_iter().next();
        first.map(|found| key_of(found.trigger.key, &found.value)).unwrap_or_default()
    }

    async fn sequences(&self, segment: &Segment, event: &AnyEvent) -> Result<Vec<String>, Error> {
        let search = async {
            let mut keys = Vec::new();
            for found in self.matches(event) {
                keys.extend(self.keys_of(found.trigger.key, &found.value).await?);
            }
            Ok(distinct(keys))
        };
        if segment.is_whole() { search.await } else { self.lookups.share(event, search).await }
    }

    fn take_over(&self) {
        self.lookups.forget();
    }

    async fn handle(&self, worker: &Worker, work: &mut Work) -> Result<(), WorkError> {
        let mut open = OpenRecord::open_and_send(self, worker, work).await?;
        match &work.item {
            Item::Event(event) if !open.checkpoint().covers(event) => {
                let matches = self.matches(event);
                let retry = matches.first().map(|found| found.handler.retry).unwrap_or_default();
                event.value().map_err(|error| WorkError::of_handler(error, retry))?;
                let concerns = |found: &Match<'_>| {
                    found.trigger.is_init
                        || !open.associated(found.trigger.key, &found.value).is_empty()
                };
                if matches.iter().any(concerns) {
                    let deliver =
                        |message| self.deliver(&mut open, event, work.is_replay, matches, message);
                    intercepted(&worker.host, &worker.runner.actor, event, retry, deliver).await?;
                }
            }
            Item::Deadline(name) => self.fire_deadline(&mut open, work.id, name).await?,
            Item::Sweep => return open.sweep().await,
            Item::Event(_) | Item::Effects(_) => {}
        }
        open.send().await
    }

    async fn reset(&self, _: &Arc<dyn Host>) -> Result<(), Error> {
        self.records.clear().await?;
        self.index.clear().await?;
        self.timers.slots.clear().await
    }
}

fn distinct(keys: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut seen = foldhash::HashSet::default();
    keys.into_iter().filter(|key| seen.insert(key.clone())).collect()
}
