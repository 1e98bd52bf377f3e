//! Sagas in their stored form, and what users see of them.

use std::collections::{BTreeMap, VecDeque};
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::associations::{Association, Associations, Held};
use crate::clock::{Micros, from_micros};
use crate::error::Error;
use crate::keyring::Keyring;
use crate::message::personal::sealed::key_ids;
use crate::message::personal::{Keys, scope};
use crate::message::{AnyEvent, Cause, Position};
use crate::processor::Checkpoint;
use crate::work::{Effect, Item, Timer, Work, timers};

/// The sagas that one association value has started, which is nearly always one. The slot's key
/// follows from that value, so the association that starts a saga needs no index.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SagaRecord {
    /// How much the record has handled of each context's log. The tenant's own log is under the
    /// empty name.
    pub handled: BTreeMap<String, Checkpoint>,
    /// An id for each event that the record has handled after later ones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub late: Vec<Uuid>,
    pub sagas: Vec<SagaInstance>,
    /// The effects that are still to be delivered, each with the id of its saga.
    pub outbox: VecDeque<(Uuid, Effect)>,
    /// The id of the event or the deadline that was handled last.
    pub last_work: Uuid,
    /// Hints to delete once the outbox is empty. Until then they lead a worker back to this record
    /// after a crash, so that the outbox is still sent.
    pub spent: Vec<Hint>,
    /// When a record with no saga left is deleted. It stays until then so that a repeated start
    /// event starts nothing.
    pub expires_at: Option<Micros>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SagaInstance {
    pub id: Uuid,
    pub state: Box<RawValue>,
    pub started_at: Micros,
    pub associations: Associations,
    pub deadlines: VecDeque<Deadline>,
    /// An ended saga is kept only for its rejection handlers, until the outbox is empty.
    pub has_ended: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Deadline {
    pub id: Uuid,
    pub name: String,
    pub due: Micros,
    /// The `order` part of this deadline's timer key.
    pub order: u64,
    pub cause: Cause,
}

/// The key of a slot that points to a record: an entry in the index, or a timer.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Hint {
    Association(String),
    Timer(String),
}

impl Deadline {
    pub(super) fn timer_key(&self) -> String {
        timers::key(self.due, self.order, self.id)
    }

    /// The timer that leads to this deadline of the record with this key.
    pub(super) fn timer(&self, record: &str) -> Timer {
        let item = Item::Deadline(self.name.clone());
        let work = Work::new(self.id, record.to_owned(), Position::START, item);
        Timer::new(self.due, self.order, work)
    }
}

impl SagaRecord {
    pub(super) fn saga(&self, id: Uuid) -> Option<&SagaInstance> {
        self.sagas.iter().find(|saga| saga.id == id)
    }

    /// The sagas that have this association, each with how it holds it.
    pub(super) fn holders(&self, association: &Association) -> impl Iterator<Item = (Uuid, &Held)> {
        self.sagas.iter().filter_map(|saga| Some((saga.id, saga.associations.get(association)?)))
    }

    /// The deadline with this id, and the id of its saga.
    pub(super) fn deadline(&self, id: Uuid) -> Option<(Uuid, &Deadline)> {
        let mut sagas = self.sagas.iter();
        sagas.find_map(|saga| Some((saga.id, saga.deadlines.iter().find(|held| held.id == id)?)))
    }

    /// Whether the record's last step was an event of this log.
    pub(super) fn did_last_step_in(&self, log: &str) -> bool {
        self.handled.get(log).is_some_and(|handled| handled.only.last() == Some(&self.last_work))
    }

    /// Whether the record has handled this event of this log, or a later one.
    pub(super) fn has_passed(&self, log: &str, event: &AnyEvent) -> bool {
        self.handled.get(log).is_some_and(|checkpoint| checkpoint.covers(event))
    }
}

/// A saga that has started and not ended.
#[derive(Clone, Debug)]
pub struct RunningSaga {
    id: String,
    state: String,
    keys: Keys,
    started_at: SystemTime,
    associations: Vec<(String, String)>,
    deadlines: Vec<(String, SystemTime)>,
}

impl RunningSaga {
    pub(crate) fn all_in(key: &str, record: SagaRecord) -> impl Iterator<Item = Self> {
        let mut sagas = record.sagas;
        sagas.sort_by_key(|saga| saga.id);
        let deadline = |held: Deadline| (held.name, from_micros(held.due));
        sagas.into_iter().filter(|saga| !saga.has_ended).map(move |saga| Self {
            id: format!("{key}.{}", saga.id.simple()),
            state: saga.state.get().to_owned(),
            keys: Keys::None,
            started_at: from_micros(saga.started_at),
            associations: saga.associations.pairs(),
            deadlines: saga.deadlines.into_iter().map(deadline).collect(),
        })
    }

    /// Gives each saga the keys of the personal values in its state.
    pub(super) async fn attach_keys(sagas: &mut [Self], keyring: &Keyring) -> Result<(), Error> {
        let ids: Vec<_> = sagas.iter().flat_map(|saga| key_ids(saga.state.as_bytes())).collect();
        let all = keyring.keys(ids).await?;
        for saga in sagas {
            saga.keys =
                key_ids(saga.state.as_bytes()).filter_map(|id| all.find(id).cloned()).collect();
        }
        Ok(())
    }

    /// The saga's id, which begins with the sequence of its dead letters.
    #[must_use]
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The saga's state, as its struct or as a JSON value. In the latter, personal values stay sealed.
    ///
    /// # Errors
    /// If the state is not an `S`.
    pub fn state<S: DeserializeOwned>(&self) -> Result<S, Error> {
        scope::opening(&self.keys, || serde_json::from_str(&self.state))
            .map_err(|cause| Error::decoding(format!("cannot read the saga {}: {cause}", self.id)))
    }

    /// When the saga started.
    #[must_use]
    pub fn started_at(&self) -> SystemTime {
        self.started_at
    }

    /// The saga's associations: each property, and its value as text.
    #[must_use]
    pub fn associations(&self) -> &[(String, String)] {
        &self.associations
    }

    /// The saga's deadlines: each name, and when it is due.
    #[must_use]
    pub fn deadlines(&self) -> &[(String, SystemTime)] {
        &self.deadlines
    }
}
