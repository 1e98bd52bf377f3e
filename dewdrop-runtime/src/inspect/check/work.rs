//! Checks one tenant's processors, with their sagas, timers and dead letters.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::decode::{Decoder, Stored, Subject};
use super::report::Findings;
use super::{Owner, Program};
use crate::commit::CommandType;
use crate::component::remedies::{unhandled_command, unhandled_deadline, unknown_event_type};
use crate::engine::orphans::StoredProcessor;
use crate::error::Error;
use crate::message::personal::sealed::key_ids;
use crate::processor::letters::Letter;
use crate::saga::definition::SagaDefinition;
use crate::saga::record::SagaRecord;
use crate::store::kinds::{LETTER, SAGA, TIMER, of_processor};
use crate::store::{EventData, Slots, Store};
use crate::work::{Action, Item, SentCommand, Timer, Work};

/// Says where an item is stored.
type Example<'a> = &'a dyn Fn() -> String;

pub(super) struct WorkCheck<'a> {
    program: &'a Program,
    owner: &'a Owner,
    findings: &'a mut Findings,
    decoder: Decoder,
}

impl<'a> WorkCheck<'a> {
    pub(super) fn new(program: &'a Program, owner: &'a Owner, findings: &'a mut Findings) -> Self {
        Self { program, owner, findings, decoder: Decoder::default() }
    }

    pub(super) async fn check_all(mut self, store: &Arc<dyn Store>) -> Result<(), Error> {
        let (registry, names) = &self.program.contexts[self.owner.context];
        let tenant = &self.owner.described();
        for processor in StoredProcessor::all_in(store, &self.owner.naming).await? {
            let StoredProcessor { key, name, .. } = &processor;
            if !processor.is_owned(&self.program.config, names) {
                self.report_orphan(store, &processor).await?;
                continue;
            }
            if processor.state.as_ref().is_none_or(|state| !state.is_whole()) {
                let text =
                    format!("the checkpoint of `{name}` is damaged; restore it from a backup");
                self.findings.add((name, "checkpoint"), 1, || (text, format!("{key:?}{tenant}")));
            }
            tracing::debug!(processor = name, "checking its stored work");
            self.each(store, LETTER, key, |check, key, letter: Letter| {
                check.findings.counts.letters += 1;
                check.check_work(&letter.work, &|| {
                    format!("the dead letter {key} of `{name}`{tenant}")
                });
            })
            .await?;
            self.each(store, TIMER, key, |check, key, timer: Timer| {
                check.findings.counts.timers += 1;
                check.check_work(&timer.work, &|| format!("the timer {key} of `{name}`{tenant}"));
            })
            .await?;
            let Some(saga) = registry.sagas.iter().find(|saga| saga.spec.name == name) else {
                continue;
            };
            self.each(store, SAGA, key, |check, key, record: SagaRecord| {
                check.check_record(saga, &record, &|| format!("the saga {key}{tenant}"));
            })
            .await?;
        }
        Ok(())
    }

    /// Gives `visit` each of a processor's slots of one kind. A damaged slot is a problem.
    async fn each<T: Serialize + DeserializeOwned>(
        &mut self,
        store: &Arc<dyn Store>,
        kind: &str,
        processor: &str,
        mut visit: impl FnMut(&mut Self, &str, T),
    ) -> Result<(), Error> {
        let slots = Slots::<T>::new(store, of_processor(kind, processor));
        let mut listing = slots.list("");
        while let Some(slot) = listing.next_undecoded().await? {
            self.decoder.keys = self.owner.keys(key_ids(&slot.data).collect()).await?;
            match serde_json::from_slice(&slot.data) {
                Ok(value) => visit(self, &slot.key, value),
                Err(_) => self.findings.add((slots.kind(), "damaged"), 1, || {
                    let text = format!(
                        "slots of the kind {:?} are damaged; restore them from a backup",
                        slots.kind()
                    );
                    (text, format!("{:?}{}", slot.key, self.owner.described()))
                }),
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// The problem's count is that of the processor's running sagas, if it has any.
    async fn report_orphan(
        &mut self,
        store: &Arc<dyn Store>,
        processor: &StoredProcessor,
    ) -> Result<(), Error> {
        let StoredProcessor { key, name, .. } = processor;
        if self.is_retired(name) {
            return Ok(());
        }
        let mut count = 0;
        let mut first = None;
        self.each(store, SAGA, key, |_, key, record: SagaRecord| {
            for _ in record.sagas.iter().filter(|saga| !saga.has_ended) {
                first.get_or_insert_with(|| format!("the saga {key}"));
                count += 1;
            }
        })
        .await?;
        let text = processor.describe(&**store).await?;
        let example = first.unwrap_or_else(|| format!("the checkpoint {key:?}"));
        let describe = || (text, example + &self.owner.described());
        self.findings.add((name, "processor"), count.max(1), describe);
        Ok(())
    }

    fn is_retired(&self, name: &str) -> bool {
        self.program.config.settings.retired.contains(name)
    }

    fn check_record(
        &mut self,
        definition: &SagaDefinition,
        record: &SagaRecord,
        example: Example<'_>,
    ) {
        let name = definition.spec.name;
        let format = &definition.format;
        let subject = Subject { stored: Stored::SagaState, id: definition.saga, name, format };
        for saga in &record.sagas {
            self.findings.counts.sagas += 1;
            self.decoder.check(self.findings, subject, saga.state.get().as_bytes(), example);
            for deadline in saga.deadlines.iter().map(|deadline| &deadline.name) {
                if definition.deadlines().all(|handled| handled != deadline) {
                    let describe = || (unhandled_deadline(name, deadline), example());
                    self.findings.add((name, &format!("deadline {deadline}")), 1, describe);
                }
            }
            let associations = saga.associations.pairs();
            let is_handled = |(key, _): &(String, String)| {
                definition.event_handlers().any(|(_, trigger)| trigger.key == key)
            };
            if let Some((key, _)) = associations.first()
                && !saga.has_ended
                && !associations.iter().any(is_handled)
            {
                self.findings.add((name, &format!("association {key}")), 1, || {
                    let text = format!(
                        "running `{name}` sagas have the association {key:?}, and no handler finds \
                         them; if its field was renamed, give the handlers `association_key = {key:?}`"
                    );
                    (text, example())
                });
            }
        }
        record.outbox.iter().for_each(|(_, effect)| self.check_action(&effect.action, example));
    }

    fn check_work(&mut self, work: &Work, example: Example<'_>) {
        match &work.item {
            Item::Event(event) => self.check_event(event.data(), example),
            Item::Effects(effects) => {
                effects.iter().for_each(|effect| self.check_action(&effect.action, example));
            }
            // A deadline is also in its saga's record, and is checked there.
            Item::Deadline(_) | Item::Sweep => {}
        }
    }

    fn check_action(&mut self, action: &Action, example: Example<'_>) {
        match action {
            Action::Send(command) => self.check_command(command, example),
            Action::Publish { event_type, payload, metadata, .. } => {
                let time = std::time::UNIX_EPOCH;
                let id = uuid::Uuid::nil();
                let data =
                    EventData::new(id, &**event_type, time, payload.bytes(), metadata.bytes());
                self.check_event(&data, example);
            }
            Action::Schedule { action, .. } => self.check_action(action, example),
            Action::Cancel(_) => {}
        }
    }

    fn check_event(&mut self, data: &EventData, example: Example<'_>) {
        let config = &self.program.config;
        let catalog = &*config.catalog;
        let name = data.event_type();
        if let Some(kind) = catalog.kind_named(name) {
            // It may be another context's event, or have its keys' ids in a codec's bytes. The check
            // of the log covers the events of letters.
            let mut lacks_key = false;
            catalog.for_each_key_id(data, |id| lacks_key |= self.decoder.keys.find(id).is_none());
            if lacks_key {
                return;
            }
            let known = (catalog, catalog.event_type(kind));
            self.decoder.check_event(self.findings, known, data, example);
        } else if !config.names.needs_no_type(name) && !self.is_retired(name) {
            self.findings.add((name, "events"), 1, || (unknown_event_type(name), example()));
        }
    }

    fn check_command(&mut self, sent: &SentCommand, example: Example<'_>) {
        let name = &*sent.name;
        let handlers = self.program.contexts.iter().flat_map(|(own, _)| own.command_handlers());
        match CommandType::stored_as(sent, handlers.map(|handler| &handler.command)) {
            Some(CommandType { id, name, format, .. }) => {
                let subject = Subject { stored: Stored::Command, id: *id, name, format };
                self.decoder.check(self.findings, subject, sent.payload.get().as_bytes(), example);
            }
            None if self.is_retired(name) => {}
            None => {
                self.findings.add((name, "commands"), 1, || (unhandled_command(name), example()))
            }
        }
    }
}
