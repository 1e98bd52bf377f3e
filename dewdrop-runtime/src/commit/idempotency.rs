//! Idempotency keys: a repeated command gets the first one's receipt.

use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::command::AnyCommand;
use super::fingerprint::Fingerprint;
use super::job::Answer;
use super::key_owner::{CALLER, KeyOwner};
use super::outcome::{CommandError, Committed, Receipt};
use crate::clock::from_micros;
use crate::error::Error;
use crate::handler::{MessageContext, Services};
use crate::limits::EVENT_BYTES;
use crate::message::fields::hash;
use crate::message::naming::{DECIDED, check_identifier};
use crate::message::personal::sealed::{self, JointlySealed};
use crate::message::personal::{IS_ENABLED, Keys, scope};
use crate::message::{AnyEvent, Cause, readable};
use crate::panics;
use crate::store::keys::RESERVED_PREFIX;
use crate::store::read_events;
use crate::store::{KeyLookup, KeyRecord, Store};
use crate::work::{Effect, Rejection};

const GONE: &str = "its events are gone";

type AnyReply = Box<dyn Any + Send>;

pub(crate) struct IdempotencyKey {
    key: String,
    /// The name to store the key under, set once another owner is found to have the plain name.
    private_name: Option<String>,
    was_looked_up: bool,
    kind: KeyKind,
}

enum KeyKind {
    /// A caller chose the key. The fingerprint tells a repeat from a different command.
    Caller { command: Content, reply: ReplyFormat, owner: KeyOwner },
    /// Dewdrop sends the command. The key never expires, and records a refusal too.
    Framework { decided_at: SystemTime },
}

/// What a key remembers of its command.
struct Content {
    name: &'static str,
    fingerprint: Fingerprint,
    /// The subjects of its personal values.
    subjects: Vec<Arc<str>>,
}

/// How a reply is stored with its key, and read back for a repeated command.
#[derive(Clone, Copy)]
pub(crate) struct ReplyFormat {
    encode: fn(&dyn Any) -> Result<Vec<u8>, Error>,
    decode: fn(&[u8]) -> serde_json::Result<AnyReply>,
    encode_again: fn(&[u8]) -> Result<Vec<u8>, String>,
    /// Whether `decode` has no type to go by, so that personal values are opened in the text.
    is_json: bool,
}

impl ReplyFormat {
    /// A repeat gets the first reply as raw JSON.
    #[cfg(feature = "edge")]
    pub(crate) fn as_json(encode: fn(&dyn Any) -> Result<Vec<u8>, Error>) -> Self {
        Self { encode, is_json: true, ..Self::of::<Box<RawValue>>() }
    }

    pub(crate) fn of<R: Serialize + DeserializeOwned + Send + 'static>() -> Self {
        Self {
            encode: |reply| {
                let json =
                    readable::to_json(reply.downcast_ref::<R>().ok_or_else(Error::mismatch::<R>)?);
                json.map_err(Error::encoding)
            },
            decode: |json| Ok(Box::new(serde_json::from_slice::<R>(json)?)),
            encode_again: |json| {
                let again =
                    serde_json::from_slice::<R>(json).and_then(|reply| serde_json::to_vec(&reply));
                again.map_err(|cause| cause.to_string())
            },
            is_json: false,
        }
    }
}

/// A receipt as it is stored with its key. It holds revisions, since positions change when a log is
/// copied.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredReceipt<'a> {
    command: Uuid,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    exact: Option<Uuid>,
    /// The whole fingerprint, if the command has to do with personal values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sealed: Option<JointlySealed>,
    message_id: Uuid,
    correlation_id: Uuid,
    first_revision: u64,
    events: usize,
    /// For a decision, each run of its events: the stream, the first revision and the count.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    places: Vec<(String, u64, usize)>,
    #[serde(borrow)]
    reply: &'a RawValue,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    caller: Option<String>,
}

impl StoredReceipt<'_> {
    /// Once a subject of the first command is erased, only its name is left to compare.
    async fn is_for(&self, services: &Services, command: &Content) -> Result<bool, Error> {
        let stored = Fingerprint { command: self.command, exact: self.exact };
        let Some(sealed) = &self.sealed else { return Ok(command.fingerprint.matches(stored)) };
        let keys = services.keyring.keys(sealed.keys.iter().copied()).await?;
        let damaged = |cause| Error::decoding(format!("cannot read an idempotency key: {cause}"));
        Ok(match sealed.open(&keys).map_err(damaged)? {
            Some(json) => command.fingerprint.matches(
                serde_json::from_slice(&json).map_err(|cause| damaged(cause.to_string()))?,
            ),
            None => Fingerprint::of_name(command.name).matches(stored),
        })
    }

    /// Where the command's events are, in the form of `places`.
    fn runs(&self, own_stream: &str) -> Vec<(String, u64, usize)> {
        if self.places.is_empty() {
            return vec![(own_stream.to_owned(), self.first_revision, self.events)];
        }
        self.places.clone()
    }
}

impl IdempotencyKey {
    pub(crate) fn of_effect(effect: &Effect) -> Self {
        let kind = KeyKind::Framework { decided_at: from_micros(effect.decided_at) };
        Self {
            key: format!("{RESERVED_PREFIX}{}", effect.id),
            private_name: None,
            was_looked_up: false,
            kind,
        }
    }

    /// The name under which the key is stored.
    pub(crate) fn stored_name(&self) -> &str {
        self.private_name.as_ref().unwrap_or(&self.key)
    }

    pub(crate) fn was_looked_up(&self) -> bool {
        self.was_looked_up
    }

    /// Whether the store's own check, in an append, would find an earlier use of this key.
    pub(crate) fn is_checked_by(&self, store: &dyn Store) -> bool {
        match &self.kind {
            KeyKind::Caller { owner, .. } if owner.has_rivals() => store.database().is_some(),
            _ => store.is_transactional(),
        }
    }

    /// The private name, if a record may be there that no lookup has ruled out.
    pub(crate) fn unchecked_name(&self) -> Option<String> {
        let KeyKind::Caller { owner, .. } = &self.kind else { return None };
        (owner.has_rivals() && !self.was_looked_up).then(|| owner.private_name(&self.key))
    }

    /// Whether Dewdrop sent the command, as an effect.
    pub(crate) fn is_for_effect(&self) -> bool {
        matches!(self.kind, KeyKind::Framework { .. })
    }

    /// The key record of a command that Dewdrop sent: its refusal, or `null` if it was accepted.
    pub(crate) fn effect_record(
        &self,
        services: &Services,
        refusal: Option<&Rejection>,
    ) -> KeyRecord {
        let outcome = serde_json::json!(refusal).to_string();
        KeyRecord::lasting(&self.key, outcome, services.settings.clock.now())
    }

    pub(crate) fn new(
        services: &Services,
        key: String,
        command: &dyn AnyCommand,
        reply: ReplyFormat,
        owner: KeyOwner,
    ) -> Result<Self, Error> {
        check_identifier("the idempotency key", &key).map_err(Error::invalid)?;
        if key.starts_with(RESERVED_PREFIX) {
            return Err(Error::invalid(format!(
                "idempotency keys that start with `{RESERVED_PREFIX}` are reserved"
            )));
        }
        let name = command.name();
        let (fingerprint, subjects) = services.keyring.noting_subjects(|| Fingerprint::of(command));
        let fingerprint = fingerprint.map_err(|cause| {
            Error::encoding(format!("`{name}` cannot carry an idempotency key: {cause}"))
        })?;
        let kind =
            KeyKind::Caller { command: Content { name, fingerprint, subjects }, reply, owner };
        Ok(Self { key, private_name: None, was_looked_up: false, kind })
    }

    /// The key record to store with the command's events. A decision has no `first_revision`. To be
    /// called within the `Keyring::with_keys` that has encoded them.
    pub(crate) fn record(
        &self,
        services: &Services,
        context: &MessageContext,
        first_revision: Option<u64>,
        events: &[AnyEvent],
        reply: &dyn Any,
    ) -> Result<KeyRecord, Error> {
        let KeyKind::Caller { ref command, reply: format, ref owner } = self.kind else {
            return Ok(self.effect_record(services, None));
        };
        let runs = events.chunk_by(|one, other| one.stream() == other.stream());
        let place = |run: &[AnyEvent]| (run[0].stream().to_owned(), run[0].revision(), run.len());
        let encode = || {
            let reply = scope::refusing_imitations(|| {
                (format.encode)(reply).map_err(|cause| cause.to_string())
            })?;
            // Even a plain field of the command may be one that its handler has wrapped.
            let keys = scope::keys_so_far(&command.subjects);
            let live: Keys =
                keys.as_slice().iter().filter(|key| !key.is_erased()).cloned().collect();
            let (fingerprint, sealed) = match live.as_slice() {
                [] => (command.fingerprint, None),
                _ => {
                    let json = serde_json::to_vec(&command.fingerprint)
                        .map_err(|cause| cause.to_string())?;
                    (Fingerprint::of_name(command.name), Some(JointlySealed::seal(&live, &json)?))
                }
            };
            let outcome = StoredReceipt {
                command: fingerprint.command,
                exact: fingerprint.exact,
                sealed,
                message_id: context.message_id(),
                correlation_id: context.correlation_id(),
                first_revision: first_revision.unwrap_or(0),
                events: events.len(),
                places: if first_revision.is_none() {
                    runs.map(place).collect()
                } else {
                    Vec::new()
                },
                reply: &readable::storable(&reply, EVENT_BYTES, &format.encode_again)?,
                caller: owner.name().map(str::to_owned),
            };
            serde_json::to_string(&outcome).map_err(|cause| cause.to_string())
        };
        let outcome = panics::catch("the reply's serde code", encode)?.map_err(|cause| {
            Error::encoding(format!("the reply cannot be kept for the idempotency key: {cause}"))
        })?;
        let now = services.settings.clock.now();
        Ok(KeyRecord::new(self.stored_name(), outcome, now, expiry(services, now)))
    }

    pub(crate) async fn find(
        &self,
        services: &Services,
        stream: &Arc<str>,
    ) -> Result<Option<KeyRecord>, Error> {
        self.find_under(&self.key, services, stream).await
    }

    async fn find_under(
        &self,
        name: &str,
        services: &Services,
        stream: &Arc<str>,
    ) -> Result<Option<KeyRecord>, Error> {
        let now = services.settings.clock.now();
        let since = match self.kind {
            KeyKind::Framework { decided_at } => decided_at,
            KeyKind::Caller { .. } => {
                now.checked_sub(services.settings.idempotency_lifetime).unwrap_or(UNIX_EPOCH)
            }
        };
        let lookup = KeyLookup::new(Arc::clone(stream), name, since, now);
        services.find_key(lookup).await
    }

    /// The record that this key's owner stored, if any. If another owner has the plain name, this
    /// switches the key to its private name.
    async fn find_own(
        &mut self,
        services: &Services,
        stream: &Arc<str>,
        context: &MessageContext,
    ) -> Result<Option<KeyRecord>, Error> {
        let KeyKind::Caller { ref command, ref owner, .. } = self.kind else {
            return self.find(services, stream).await;
        };
        self.private_name = None;
        // The private name is looked up too, because its record may outlive the other owner's
        // record under the plain name.
        let private = async {
            if !owner.has_rivals() {
                return Ok(None);
            }
            self.find_under(&owner.private_name(&self.key), services, stream).await
        };
        let plain = match tokio::try_join!(self.find(services, stream), private)? {
            (Some(plain), None) => plain,
            (_, private) => return Ok(private),
        };
        let outcome: StoredReceipt<'_> =
            serde_json::from_str(&plain.outcome).map_err(|cause| self.damaged(stream, &cause))?;
        let caller = context.metadata(CALLER);
        let is_own = match (outcome.caller.as_deref(), owner.name()) {
            (None, None) => true,
            (Some(first), Some(own)) => first == own,
            // Only one of the record and the key names a caller. The record is then this owner's
            // only for a retry of the same command, such as one that spans an upgrade from format
            // 1.
            _ if !outcome.is_for(services, command).await? => false,
            (Some(first), None) => Some(first) == caller,
            // Format 1 names the caller only in the command's events.
            (None, Some(_)) if outcome.events > 0 => {
                let (own_stream, from, _) = outcome.runs(stream).swap_remove(0);
                let first = read_events(&*services.store, &own_stream, from, 1).await?;
                let first = first.into_iter().next().ok_or_else(|| self.damaged(stream, GONE))?;
                AnyEvent::read(first, &services.catalog).metadata(CALLER) == caller
            }
            (None, Some(_)) => {
                let message = format!(
                    "{} was used for an equal command, and no event says by whom; if that was not \
                     you, send it with another key",
                    self.describe(stream)
                );
                return Err(Error::conflict(message));
            }
        };
        if !is_own {
            self.private_name = Some(owner.private_name(&self.key));
        }
        Ok(is_own.then_some(plain))
    }

    fn describe(&self, stream: &str) -> String {
        format!("the idempotency key {:?} of {stream:?}", self.key)
    }

    fn damaged(&self, stream: &str, cause: impl std::fmt::Display) -> Error {
        Error::decoding(format!("cannot read {}: {cause}", self.describe(stream)))
    }

    /// The answer to an earlier command with this key, if there was one.
    pub(crate) async fn earlier_answer(
        &mut self,
        services: &Services,
        stream: &Arc<str>,
        context: &MessageContext,
    ) -> Result<Option<Answer>, Error> {
        self.was_looked_up = true;
        let Some(record) = self.find_own(services, stream, context).await? else { return Ok(None) };
        let damaged = |cause: &dyn std::fmt::Display| self.damaged(stream, cause);
        let KeyKind::Caller { ref command, reply: format, .. } = self.kind else {
            let refusal: Option<Rejection> =
                serde_json::from_str(&record.outcome).map_err(|cause| damaged(&cause))?;
            // Nobody reads this receipt.
            let receipt = Receipt {
                position: services.feed.acknowledged(),
                revision: None,
                events: Vec::new(),
                message: context.cause(),
                is_duplicate: true,
            };
            return Ok(Some(match refusal {
                Some(refusal) => Err(CommandError::Rejected(Box::new(refusal))),
                None => Ok(Committed { receipt, reply: Box::new(()) }),
            }));
        };
        let outcome: StoredReceipt<'_> =
            serde_json::from_str(&record.outcome).map_err(|cause| damaged(&cause))?;
        if !outcome.is_for(services, command).await? {
            return Err(Error::invalid(format!(
                "{} was used for a different command; give each command its own key",
                self.describe(stream)
            )));
        }
        // A command that stored only follow-ups reports the revision and position of the stream's
        // previous event.
        let runs = match outcome.events {
            0 => {
                let count = usize::from(outcome.first_revision > 0);
                vec![(stream.to_string(), outcome.first_revision.saturating_sub(1), count)]
            }
            _ => outcome.runs(stream),
        };
        let mut events = Vec::new();
        for (stream, from, count) in runs {
            let stored = read_events(&*services.store, &stream, from, count).await?;
            if stored.is_empty() && count > 0 {
                return Err(damaged(&GONE));
            }
            events.extend(services.readable(stored).await?);
        }
        let last = events.last().cloned();
        events.truncate(outcome.events);
        let metadata = events.last().map_or(&context.metadata, AnyEvent::all_metadata);
        let metadata = metadata.only(&services.settings.correlated_keys);
        let message = Cause {
            message_id: outcome.message_id,
            correlation_id: outcome.correlation_id,
            tenant: services.tenant.clone(),
            metadata,
        };
        let receipt = Receipt {
            position: last.as_ref().map(AnyEvent::position).unwrap_or_default(),
            revision: last.as_ref().map(AnyEvent::revision).filter(|_| outcome.places.is_empty()),
            events,
            message,
            is_duplicate: true,
        };
        services.feed.acknowledge(receipt.position);
        let mut json = Cow::Borrowed(outcome.reply.get().as_bytes());
        let keys = services.keyring.keys(sealed::key_ids(&json).collect::<Vec<_>>()).await?;
        if format.is_json && IS_ENABLED {
            json = sealed::unsealed(&json, &keys, "null").map_err(|cause| damaged(&cause))?.into();
        }
        let decode = || scope::opening(&keys, || (format.decode)(&json));
        let reply = panics::catch("the reply's serde code", decode)?;
        Ok(Some(Ok(Committed { receipt, reply: reply.map_err(|cause| damaged(&cause))? })))
    }
}

/// The stream that holds a decision's key. It has no events. Each key has its own, so that appends
/// with different keys can share a statement.
pub(crate) fn decision_stream(
    services: &Services,
    command: &str,
    key: Option<&IdempotencyKey>,
) -> Arc<str> {
    let Some(key) = key else { return Arc::default() };
    format!("{}-{command}-{:016x}", services.naming.category(DECIDED), hash(key.key.as_bytes()))
        .into()
}

/// When a caller's key that is stored `now` expires.
pub(crate) fn expiry(services: &Services, now: SystemTime) -> SystemTime {
    now.checked_add(services.settings.idempotency_lifetime).unwrap_or_else(|| from_micros(i64::MAX))
}
