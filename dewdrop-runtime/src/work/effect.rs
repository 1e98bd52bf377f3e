//! What a handler sends or schedules, in its stored form.

use std::fmt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::item::Blob;
use crate::clock::{Micros, from_micros};
use crate::error::{Error, ErrorKind, joined};
use crate::message::Cause;

/// One thing that a handler has sent or scheduled. Its id is its idempotency key, so delivering it
/// again changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Effect {
    pub id: Uuid,
    /// The effect's idempotency key was not stored before this time, which bounds the search for
    /// the key.
    pub decided_at: Micros,
    pub action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(crate) enum Action {
    Send(SentCommand),
    Publish { stream: String, event_type: String, payload: Blob, metadata: Blob },
    Schedule { due: Micros, action: Box<Action> },
    Cancel(ScheduleToken),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SentCommand {
    pub name: String,
    /// Tells two commands of one name apart.
    pub module: String,
    pub payload: Box<RawValue>,
    pub cause: Option<Cause>,
}

impl Effect {
    /// The same effect under a new id. A refusal is final for its idempotency key, so a retry needs
    /// a new key.
    pub(crate) fn renewed(&self) -> Self {
        Self { id: derived_id(self.id, "again"), ..self.clone() }
    }
}

impl Action {
    /// About how many bytes the action takes to store.
    pub(crate) fn size(&self) -> usize {
        256 + match self {
            Self::Send(command) => {
                let metadata = command.cause.as_ref().map_or(0, |cause| cause.metadata.size());
                command.payload.get().len() + metadata
            }
            Self::Publish { payload, metadata, .. } => {
                payload.bytes().len() + metadata.bytes().len()
            }
            Self::Schedule { action, .. } => action.size(),
            Self::Cancel(_) => 0,
        }
    }

    /// The name of the action's command or event.
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Send(command) => &command.name,
            Self::Publish { event_type, .. } => event_type,
            Self::Schedule { action, .. } => action.name(),
            Self::Cancel(_) => "cancel_schedule",
        }
    }
}

/// An id that is the same whenever it is made from the same parts.
pub(crate) fn derived_id(from: Uuid, part: impl fmt::Display) -> Uuid {
    Uuid::new_v5(&from, part.to_string().as_bytes())
}

/// Names a scheduled command or event, so that it can be cancelled. It can be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ScheduleToken {
    pub(crate) due: Micros,
    pub(crate) id: Uuid,
}

impl ScheduleToken {
    /// When the scheduled message is due.
    #[must_use]
    pub fn due(&self) -> SystemTime {
        from_micros(self.due)
    }
}

/// Why a command that was sent with `send` was refused. The refusal is final.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rejection {
    kind: Refusal,
    message: String,
    /// What led to the handler's error, for the dead letter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    causes: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Refusal {
    Rejected,
    Invalid,
    NotFound,
    AlreadyExists,
    Refused,
}

impl Rejection {
    /// `Rejected`, `Invalid`, `NotFound`, `AlreadyExists` or `Refused`.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        match self.kind {
            Refusal::Rejected => ErrorKind::Rejected,
            Refusal::Invalid => ErrorKind::Invalid,
            Refusal::NotFound => ErrorKind::NotFound,
            Refusal::AlreadyExists => ErrorKind::AlreadyExists,
            Refusal::Refused => ErrorKind::Refused,
        }
    }

    /// The text of the error. A rejection is stored, so the error's type is not kept.
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }

    /// `None` if `kind` is not a refusal but a failure, which a retry may get past.
    pub(crate) fn of(kind: ErrorKind, message: impl fmt::Display) -> Option<Self> {
        let kind = match kind {
            ErrorKind::Rejected => Refusal::Rejected,
            ErrorKind::Invalid => Refusal::Invalid,
            ErrorKind::NotFound => Refusal::NotFound,
            ErrorKind::AlreadyExists => Refusal::AlreadyExists,
            ErrorKind::Refused => Refusal::Refused,
            _ => return None,
        };
        Some(Self { kind, message: storable_text(message), causes: None })
    }

    pub(crate) fn with_causes(self, causes: Option<String>) -> Self {
        Self { causes: causes.map(|text| storable_text(text).into()), ..self }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        Self::new(rejection.kind(), joined(rejection.message, rejection.causes.map(String::from)))
    }
}

/// An error's text, cut to the length that is stored.
pub(crate) fn storable_text(error: impl fmt::Display) -> String {
    let mut text = error.to_string();
    text.truncate(text.floor_char_boundary(crate::limits::ERROR_BYTES));
    text
}
