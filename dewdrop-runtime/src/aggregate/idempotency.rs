//! Idempotency keys: a repeated command gets the first one's receipt.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::command::Command;
use super::outcome::{Committed, Receipt};
use super::repository::read_events;
use crate::clock::from_micros;
use crate::error::{Error, ErrorKind};
use crate::handler::context::{Cause, MessageContext};
use crate::limits::{EVENT_BYTES, NESTING};
use crate::message::any_event::AnyEvent;
use crate::message::naming::check_identifier;
use crate::message::readable;
use crate::panics;
use crate::services::Services;
use crate::store::{KeyLookup, KeyRecord};

type AnyReply = Box<dyn Any + Send>;

pub(crate) struct IdempotencyKey {
    pub key: String,
    /// Tells a repeat from another command under the same key.
    fingerprint: Uuid,
    reply: ReplyFormat,
}

#[derive(Clone, Copy)]
pub(crate) struct ReplyFormat {
    encode: fn(&dyn Any) -> Result<Vec<u8>, String>,
    decode: fn(&str) -> serde_json::Result<AnyReply>,
}

impl ReplyFormat {
    pub(crate) fn of<R: Serialize + DeserializeOwned + Send + 'static>() -> Self {
        Self {
            encode: |reply| {
                readable::to_json(reply.downcast_ref::<R>().ok_or("the reply has another type")?)
            },
            decode: |json| Ok(Box::new(serde_json::from_str::<R>(json)?)),
        }
    }
}

/// The stored form. It holds revisions, since positions change when a log is copied.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Outcome<'a> {
    command: Uuid,
    message_id: Uuid,
    correlation_id: Uuid,
    first_revision: u64,
    events: usize,
    #[serde(borrow)]
    reply: &'a RawValue,
}

impl IdempotencyKey {
    pub(crate) fn new<C: Command>(
        key: String,
        command: &C,
        reply: ReplyFormat,
    ) -> Result<Self, Error> {
        check_identifier("the idempotency key", &key).map_err(Error::invalid)?;
        let json = serde_json::to_string(command).map_err(|cause| {
            Error::new(
                ErrorKind::Encoding,
                format!("`{}` cannot carry an idempotency key: {cause}", C::NAME),
            )
        })?;
        Ok(Self { key, fingerprint: fingerprint(C::NAME, &json), reply })
    }

    /// What to store beside the command's events.
    pub(super) fn record(
        &self,
        services: &Services,
        context: &MessageContext,
        first_revision: u64,
        events: usize,
        reply: &dyn Any,
    ) -> Result<KeyRecord, Error> {
        let encode = || {
            let reply = (self.reply.encode)(reply)?;
            if reply.len() > EVENT_BYTES {
                return Err(format!(
                    "it has {} bytes, and the limit is {EVENT_BYTES}",
                    reply.len()
                ));
            }
            let reply: &RawValue =
                serde_json::from_slice(&reply).map_err(|cause| cause.to_string())?;
            (self.reply.decode)(reply.get())
                .map_err(|cause| format!("it would not read back: {cause}"))?;
            let (message_id, correlation_id) = (context.message_id(), context.correlation_id());
            let outcome = Outcome {
                command: self.fingerprint,
                message_id,
                correlation_id,
                first_revision,
                events,
                reply,
            };
            serde_json::to_string(&outcome).map_err(|cause| cause.to_string())
        };
        let outcome = panics::catch("the reply's serde code", encode)?.map_err(|cause| {
            Error::new(
                ErrorKind::Encoding,
                format!("the reply cannot be kept for the idempotency key: {cause}"),
            )
        })?;
        let now = services.settings.clock.now();
        let expires_at = now
            .checked_add(services.settings.idempotency_lifetime)
            .unwrap_or_else(|| from_micros(i64::MAX));
        Ok(KeyRecord::new(&self.key, outcome, now, expires_at))
    }

    /// The receipt of an earlier command with this key, if there was one.
    pub(super) async fn earlier(
        &self,
        services: &Services,
        stream: &Arc<str>,
    ) -> Result<Option<Committed<AnyReply>>, Error> {
        let now = services.settings.clock.now();
        let since = now.checked_sub(services.settings.idempotency_lifetime).unwrap_or(UNIX_EPOCH);
        let lookup = KeyLookup::new(Arc::clone(stream), &self.key, since, now);
        let Some(record) = services.store.find_key(&lookup).await? else { return Ok(None) };
        let key = format!("the idempotency key {:?} of {stream:?}", self.key);
        let damaged = |cause: &dyn std::fmt::Display| {
            Error::new(ErrorKind::Decoding, format!("cannot read {key}: {cause}"))
        };
        let outcome: Outcome<'_> =
            serde_json::from_str(&record.outcome).map_err(|cause| damaged(&cause))?;
        if outcome.command != self.fingerprint {
            return Err(Error::invalid(format!(
                "{key} was used for a different command; give each command its own key"
            )));
        }
        let stored =
            read_events(&*services.store, stream, outcome.first_revision, outcome.events).await?;
        let events: Vec<_> =
            stored.into_iter().map(|event| AnyEvent::read(event, &services.catalog)).collect();
        let last = events.last().ok_or_else(|| damaged(&"its events are gone"))?;
        let metadata = last.all_metadata().only(&services.settings.correlated_keys);
        let message = Cause {
            message_id: outcome.message_id,
            correlation_id: outcome.correlation_id,
            metadata,
        };
        let receipt = Receipt {
            position: last.position(),
            revision: Some(last.revision()),
            events,
            message,
            is_duplicate: true,
        };
        services.feed.acknowledge(receipt.position);
        let reply =
            panics::catch("the reply's serde code", || (self.reply.decode)(outcome.reply.get()))?;
        Ok(Some(Committed { receipt, reply: reply.map_err(|cause| damaged(&cause))? }))
    }
}

/// The same for equal commands, in whatever order a `HashMap` gives its items.
fn fingerprint(name: &str, json: &str) -> Uuid {
    let mut text = name.to_owned();
    write_sorted(json, NESTING, &mut text);
    Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes())
}

/// Copies JSON with each object's keys in order. Numbers stay text, so that none is rounded.
fn write_sorted(json: &str, levels: usize, text: &mut String) {
    let members: Option<Vec<(String, &RawValue)>> = match json.as_bytes().first() {
        Some(b'{') if levels > 0 => {
            serde_json::from_str::<BTreeMap<_, _>>(json).ok().map(Vec::from_iter)
        }
        Some(b'[') if levels > 0 => serde_json::from_str::<Vec<_>>(json)
            .ok()
            .map(|items| items.into_iter().map(|item| (String::new(), item)).collect()),
        _ => None,
    };
    let Some(members) = members else { return text.push_str(json) };
    text.push_str(&json[..1]);
    for (key, value) in members {
        text.push_str(&format!("{}:{key}", key.len()));
        write_sorted(value.get(), levels - 1, text);
        text.push(',');
    }
    text.push(';');
}
