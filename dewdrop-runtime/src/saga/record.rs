//! Sagas in their stored form, and what users see of them.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use crate::clock::{Micros, from_micros};
use crate::error::Error;
use crate::message::Cause;
use crate::processor::Checkpoint;
use crate::work::{Effect, timers};

/// The sagas that one association value has started, which is nearly always one. The slot's key
/// follows from that value, so the association that starts a saga needs no index.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SagaRecord {
    /// How much the record has handled of each context's log. The tenant's own log is under the
    /// empty name.
    pub handled: BTreeMap<String, Checkpoint>,
    pub sagas: Vec<SagaInstance>,
    /// The effects that are still to be delivered, each with the id of its saga.
    pub outbox: Vec<(Uuid, Effect)>,
    /// The event or deadline that was handled last.
    pub last_work: Uuid,
    /// Hints to delete once the outbox is empty. Until then they lead a worker back to this record
    /// after a crash, so that the outbox is still sent.
    pub spent: Vec<Hint>,
    /// When a record with no saga left is deleted. It stays until then so that a repeated start
    /// event starts nothing.
    pub expires_at: Option<Micros>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SagaInstance {
    pub id: Uuid,
    pub state: Box<RawValue>,
    pub started_at: Micros,
    pub associations: Vec<Association>,
    pub deadlines: Vec<Deadline>,
    /// An ended saga is kept only for its rejection handlers, until the outbox is empty.
    pub has_ended: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Association {
    pub property: String,
    pub value: String,
    /// The association's key in the index. `None` if the record's own key follows from the
    /// association.
    pub hint: Option<String>,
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
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Hint {
    Association(String),
    Timer(String),
}

impl Deadline {
    pub(super) fn hint(&self) -> Hint {
        Hint::Timer(timers::key(self.due, self.order, self.id))
    }
}

impl SagaInstance {
    pub(super) fn is_associated(&self, property: &str, value: &str) -> bool {
        self.associations.iter().any(|held| held.property == property && held.value == value)
    }
}

/// The key of the record that this association starts. It is also the prefix of the association's
/// keys in the index.
pub(super) fn key_of(property: &str, value: &str) -> String {
    let text = format!("{}:{property}{value}", property.len());
    Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes()).simple().to_string()
}

/// A saga that has started and not ended.
#[derive(Clone, Debug)]
pub struct RunningSaga {
    id: String,
    state: String,
    started_at: SystemTime,
    associations: Vec<(String, String)>,
    deadlines: Vec<(String, SystemTime)>,
}

impl RunningSaga {
    pub(super) fn all_in(key: &str, record: SagaRecord) -> impl Iterator<Item = Self> {
        let mut sagas = record.sagas;
        sagas.sort_by_key(|saga| saga.id);
        let association = |held: Association| (held.property, held.value);
        let deadline = |held: Deadline| (held.name, from_micros(held.due));
        sagas.into_iter().filter(|saga| !saga.has_ended).map(move |saga| Self {
            id: format!("{key}.{}", saga.id.simple()),
            state: saga.state.get().to_owned(),
            started_at: from_micros(saga.started_at),
            associations: saga.associations.into_iter().map(association).collect(),
            deadlines: saga.deadlines.into_iter().map(deadline).collect(),
        })
    }

    /// The saga's id, which begins with the sequence of its dead letters.
    #[must_use]
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The saga's state, as its struct or as a JSON value.
    ///
    /// # Errors
    /// If the state is not an `S`.
    pub fn state<S: DeserializeOwned>(&self) -> Result<S, Error> {
        serde_json::from_str(&self.state)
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
