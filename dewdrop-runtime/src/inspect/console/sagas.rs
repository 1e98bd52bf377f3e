//! Running sagas, what they have yet to send, and the timers that wait.

use std::collections::BTreeSet;
use std::sync::Arc;

use memchr::memmem::Finder;
use serde_json::{Value, json};

use super::iso_of;
use crate::edge::Edge;
use crate::engine::processors::ProcessorGroup;
use crate::error::{Error, ErrorKind};
use crate::saga::SagaType;
use crate::saga::record::{RunningSaga, SagaInstance};
use crate::work::{Action, Effect, Timer};

/// One call passes over no more slots than this. Ended sagas keep a record and a timer for a day.
const SCANNED_SLOTS: usize = 20_000;
/// The effects that are shown of one saga or letter, and the part of each payload.
const SHOWN_EFFECTS: usize = 100;
const SHOWN_BYTES: usize = 16 << 10;

/// Each effect's kind, name and payload.
pub(super) fn described<'a>(effects: impl Iterator<Item = &'a Effect>) -> Value {
    let describe = |effect: &Effect| {
        let (action, due) = match &effect.action {
            Action::Schedule { due, action } => (&**action, Some(iso_of(*due))),
            action => (action, None),
        };
        let (kind, payload) = match action {
            Action::Send(command) => ("command", command.payload.get().as_bytes()),
            Action::Publish { payload, .. } => ("event", payload.bytes()),
            Action::Schedule { .. } | Action::Cancel(_) => ("cancellation", &[][..]),
        };
        json!({
            "kind": kind,
            "name": action.name(),
            "payload": String::from_utf8_lossy(&payload[..payload.len().min(SHOWN_BYTES)]),
            "payloadBytes": payload.len(),
            "decidedAt": iso_of(effect.decided_at),
            "due": due,
        })
    };
    effects.take(SHOWN_EFFECTS).map(describe).collect()
}

impl Edge {
    /// A processor, whose name may end in `@` and its tenant.
    pub(super) fn group_named(&self, name: &str) -> Result<Arc<ProcessorGroup>, Error> {
        let bare = name.split('@').next().unwrap_or_default();
        let group = self.handle.engine.groups().find(|group| *group.name == *bare);
        group.ok_or_else(|| {
            Error::new(ErrorKind::NotFound, format!("there is no processor {name:?}"))
        })
    }

    /// Gives `take` the running sagas whose ids follow `after`, until it answers `false`. If there
    /// may be more, the result is the `after` to go on with.
    pub async fn list_sagas(
        &self,
        name: &str,
        after: &str,
        mut take: impl FnMut(&RunningSaga) -> bool + Send,
    ) -> Result<Option<String>, Error> {
        let Some(sagas) = self.group_named(name)?.sagas.clone() else { return Ok(None) };
        let key = after.split('.').next().unwrap_or_default();
        let mut listing = sagas.records.list("").starting_at(key);
        let running = Finder::new(r#""hasEnded":false"#);
        for scanned in 1.. {
            let Some(slot) = listing.next_undecoded().await? else { break };
            if scanned > SCANNED_SLOTS {
                return Ok(Some(slot.key));
            }
            // Decoding the records of ended sagas would take most of the time.
            if running.find(&slot.data).is_none() {
                continue;
            }
            let record = sagas.records.decode(slot)?;
            for saga in RunningSaga::all_in(&record.key, record.value) {
                if saga.id() > after && !take(&saga) {
                    return Ok(Some(saga.id().to_owned()));
                }
            }
        }
        Ok(None)
    }

    /// Gives `take` the running sagas that have an association with `value`, until it answers
    /// `false`. With no `property`, any counts.
    pub async fn find_sagas(
        &self,
        name: &str,
        property: Option<&str>,
        value: &str,
        mut take: impl FnMut(&RunningSaga) -> bool + Send,
    ) -> Result<(), Error> {
        let Some(sagas) = self.group_named(name)?.sagas.clone() else { return Ok(()) };
        let known = sagas.definition.event_handlers().map(|(_, trigger)| trigger.key);
        let properties: BTreeSet<_> = property.map_or_else(|| known.collect(), |one| [one].into());
        let mut seen = BTreeSet::new();
        for property in properties {
            let mut take_new =
                |saga: RunningSaga| !seen.insert(saga.id().to_owned()) || take(&saga);
            if !sagas.visit_holders(property, value, &mut take_new).await? {
                break;
            }
        }
        Ok(())
    }

    /// The saga with this id, even if it has ended and still has commands to send. With only the id's
    /// part before the dot, which is the sequence of its dead letters, the first saga of that sequence.
    pub async fn saga(&self, name: &str, id: &str) -> Result<Value, Error> {
        let (key, own) = id.split_once('.').map_or((id, None), |(key, own)| (key, Some(own)));
        let is_key = key.len() == 32 && key.bytes().all(|byte| byte.is_ascii_hexdigit());
        let record = match &self.group_named(name)?.sagas {
            Some(sagas) if is_key => sagas.records.read(key).await?.map(|record| record.value),
            _ => None,
        };
        let record = record.unwrap_or_default();
        let is_it =
            |saga: &&SagaInstance| own.is_none_or(|own| saga.id.simple().to_string() == own);
        let saga = record.sagas.iter().find(is_it).ok_or_else(|| {
            Error::new(ErrorKind::NotFound, format!("`{name}` has no such saga; it may have ended"))
        })?;
        let unsent = || record.outbox.iter().filter(|(own, _)| *own == saga.id);
        let deadlines = saga.deadlines.iter().map(|one| json!([one.name, iso_of(one.due)]));
        Ok(json!({
            "id": format!("{key}.{}", saga.id.simple()),
            "sequence": key,
            "startedAt": iso_of(saga.started_at),
            "hasEnded": saga.has_ended,
            "associations": saga.associations.pairs(),
            "deadlines": deadlines.collect::<Value>(),
            "state": saga.state.get(),
            "unsent": described(unsent().map(|(_, effect)| effect)),
            "unsentCount": unsent().count(),
        }))
    }

    /// The first `limit` deadlines and schedules to fall due, and whether none was passed over.
    pub async fn timers(&self, limit: usize) -> Result<(Vec<Value>, bool), Error> {
        let mut due = Vec::new();
        let mut is_complete = true;
        let sweep = Finder::new(r#""item":"sweep""#);
        for group in self.handle.engine.groups() {
            for runner in &group.runners {
                let mut listing = runner.timers.slots.list("");
                let (mut scanned, mut found) = (0, 0);
                while found < limit
                    && let Some(slot) = listing.next_undecoded().await?
                {
                    scanned += 1;
                    if scanned > SCANNED_SLOTS {
                        is_complete = false;
                        break;
                    }
                    // Only a saga has sweeps, and its timers hold no text of users'.
                    if group.sagas.is_some() && sweep.find(&slot.data).is_some() {
                        continue;
                    }
                    let timer = runner.timers.slots.decode(slot)?.value;
                    if timer.is_listed() {
                        let Timer { due: time, work, .. } = timer;
                        let name = work.name().to_owned();
                        due.push((time, name, Arc::clone(&group), work.sequence, work.id));
                        found += 1;
                    }
                }
            }
        }
        due.sort_by_key(|(time, ..)| *time);
        let mut timers = Vec::new();
        for (time, name, group, key, id) in due.into_iter().take(limit) {
            let saga = match &group.sagas {
                Some(sagas) => holder_of(sagas, &key, id).await?,
                None => None,
            };
            let processor = &*group.name;
            timers.push(
                json!({ "processor": processor, "name": name, "due": iso_of(time), "saga": saga }),
            );
        }
        Ok((timers, is_complete))
    }
}

/// The id and the first association of the saga that has this deadline.
async fn holder_of(
    sagas: &SagaType,
    key: &str,
    deadline: uuid::Uuid,
) -> Result<Option<Value>, Error> {
    let Some(record) = sagas.records.read(key).await? else { return Ok(None) };
    let mut all = record.value.sagas.iter();
    let saga = all.find(|saga| saga.deadlines.iter().any(|own| own.id == deadline));
    Ok(saga.map(|saga| {
        let association = saga.associations.pairs().into_iter().next();
        json!({ "id": format!("{key}.{}", saga.id.simple()), "association": association })
    }))
}
