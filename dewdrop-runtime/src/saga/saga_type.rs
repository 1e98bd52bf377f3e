//! One saga type in one tenant: its handlers, its slots, and what users can ask of it.

use std::collections::BTreeSet;
use std::sync::{Arc, Once};

use super::associations::{Association, EndedAssociation};
use super::definition::{SagaDefinition, SagaHandler, Trigger};
use super::record::{RunningSaga, SagaRecord};
use super::route::{Match, Route};
use crate::config::Retry;
use crate::error::Error;
use crate::handler::Services;
use crate::keyring::Keyring;
use crate::message::{AnyEvent, ByKind};
use crate::panics;
use crate::processor::Runner;
use crate::processor::input::{Input, stored_field};
use crate::store::Slots;
use crate::store::kinds::{ASSOCIATION, ENDED_ASSOCIATION, SAGA, of_processor};
use crate::work::{Action, Effect, Timers};

pub(crate) struct SagaType {
    keyring: Arc<Keyring>,
    pub definition: Arc<SagaDefinition>,
    pub timers: Arc<Timers>,
    pub(crate) records: Slots<SagaRecord>,
    /// For each association that did not start its saga, the key of that saga's record.
    pub(super) index: Slots<String>,
    /// Set if the type reads several logs. Each has a router, and those on one node take turns.
    pub(super) turn: Option<tokio::sync::Mutex<()>>,
    /// Lets only the first state with unknown fields cause a warning.
    pub(super) unknown_fields_met: Once,
    by_kind: ByKind<Vec<usize>>,
}

impl SagaType {
    pub(crate) fn new(
        services: &Services,
        definition: &Arc<SagaDefinition>,
        reads_several_logs: bool,
    ) -> Self {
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
            turn: reads_several_logs.then(Default::default),
            keyring: Arc::clone(&services.keyring),
            unknown_fields_met: Once::new(),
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
        RunningSaga::attach_keys(&mut sagas, &self.keyring).await.map(|()| sagas)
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
        let mut keep = |saga| {
            sagas.push(saga);
            true
        };
        self.visit_holders(property, value, &mut keep).await?;
        sagas.sort_by(|a, b| a.id().cmp(b.id()));
        RunningSaga::attach_keys(&mut sagas, &self.keyring).await.map(|()| sagas)
    }

    /// Calls `visit` with each running saga that has this association, until it gives `false`. The
    /// result is whether it never did.
    pub(crate) async fn visit_holders(
        &self,
        property: &str,
        value: &str,
        visit: &mut (dyn FnMut(RunningSaga) -> bool + Send),
    ) -> Result<bool, Error> {
        let association = Association { property: property.to_owned(), value: value.to_owned() };
        let mut hints = self.index.list(&association.key());
        let mut next = Some(association.key());
        let mut seen = BTreeSet::new();
        while let Some(key) = next {
            if seen.insert(key.clone())
                && let Some(mut record) = self.records.read(&key).await?
            {
                record.value.sagas.retain(|saga| saga.associations.get(&association).is_some());
                if !RunningSaga::all_in(&key, record.value).all(&mut *visit) {
                    return Ok(false);
                }
            }
            next = hints.next().await?.map(|hint| hint.value);
        }
        Ok(true)
    }

    pub(super) fn has_handler_for(&self, event: &AnyEvent) -> bool {
        self.by_kind.get(event.kind()).is_some()
    }

    /// An event of a type that this program does not know is routed by what the release that knows
    /// it has recorded, so that it holds up its own sagas.
    pub(super) fn route(&self, runner: &Runner, event: &AnyEvent) -> Route {
        let Err(error) = runner.check_type_of(event) else { return self.own_route(event) };
        let guess = |input: Input| {
            let value = stored_field(event, &input.field?);
            let value = value.unwrap_or_else(|| event.stream().to_owned());
            let association = Association { property: input.association?, value };
            let key = association.key();
            Some(Match { handler: None, is_init: input.is_init, association, key })
        };
        let matches = runner.inputs_of_unknown(event).into_iter().filter_map(guess).collect();
        Route { matches, error: Some(error) }
    }

    pub(super) fn handler_of(&self, found: &Match) -> Option<&SagaHandler> {
        self.definition.handlers.get(found.handler?)
    }

    /// The retry settings of an event, which are those of its first handler.
    pub(super) fn retry_of(&self, route: &Route) -> Retry {
        let first = route.matches.first().and_then(|found| self.handler_of(found));
        first.map(|handler| handler.retry).unwrap_or_default()
    }

    pub(super) fn own_route(&self, event: &AnyEvent) -> Route {
        let mut route = Route::default();
        for &handler in self.by_kind.get(event.kind()).into_iter().flatten() {
            let Trigger::Event(trigger) = &self.definition.handlers[handler].trigger else {
                continue;
            };
            let read = |value| panics::catch(trigger.field, || (trigger.value)(value)).flatten();
            // An event that does not decode is parked, where possible with its own saga.
            let value = event.value().and_then(read).unwrap_or_else(|error| {
                route.error.get_or_insert(error);
                let name = trigger.event.stored_name_of(trigger.field);
                stored_field(event, name).or_else(|| Some(event.stream().to_owned()))
            });
            let Some(value) = value else { continue };
            let association = Association { property: trigger.key.to_owned(), value };
            let key = association.key();
            let handler = Some(handler);
            route.matches.push(Match { handler, is_init: trigger.is_init, association, key });
        }
        route
    }

    /// Whether `init` handlers start sagas by more than one property.
    pub(super) fn has_several_init_properties(&self) -> bool {
        let starts = self.definition.event_handlers().filter(|(_, trigger)| trigger.is_init);
        starts.map(|(_, trigger)| trigger.key).collect::<BTreeSet<_>>().len() > 1
    }

    /// The index of the handler that takes the refusal of this effect.
    pub(super) fn rejection_handler(&self, effect: &Effect) -> Option<usize> {
        let Action::Send(sent) = &effect.action else { return None };
        let handlers = self.definition.handlers.iter().enumerate();
        let takers = handlers.filter_map(|(index, handler)| match &handler.trigger {
            Trigger::Rejection(taken) if taken.name == sent.name => Some((index, taken.module)),
            _ => None,
        });
        takers.min_by_key(|(_, module)| *module != sent.module).map(|(index, _)| index)
    }

    pub(super) fn deadline_handler(&self, name: &str) -> Result<&SagaHandler, Error> {
        let is_it = |handler: &&SagaHandler| matches!(handler.trigger, Trigger::Deadline(own) if own == name);
        self.definition.handlers.iter().find(is_it).ok_or_else(|| {
            Error::configuration(format!(
                "`{}` has no handler for the deadline {name:?}; add `#[deadline_handler(name = {name:?})]`, \
                 or deploy the release that has it",
                self.definition.rust_name
            ))
        })
    }
}

/// The associations that have ended while one runner had dead letters. A key is the association's
/// own, and then hexadecimal digits.
pub(super) fn ended_associations(runner: &Runner) -> Slots<EndedAssociation> {
    Slots::new(&runner.services.store, of_processor(ENDED_ASSOCIATION, &runner.state.key))
}
