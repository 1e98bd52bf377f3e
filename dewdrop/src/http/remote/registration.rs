//! A remote handler's registration, which is stored as a slot in its tenant's store.

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use super::Transport;
use crate::__private::edge::exposure::plural;
use crate::__private::edge::{Edge, HANDLERS};
use crate::http::failure::Failure;
use crate::http::input::{BATCH_ITEMS, check_name};
use crate::store::{SlotVersion, StoreError};
use crate::{Error, ErrorKind, MessageKind};

/// The most handlers of one kind in one tenant.
const MOST_HANDLERS: usize = 1000;
const ID_BYTES: usize = 64;
const MOST_CONCURRENCY: usize = 10_000;

pub(super) const RAW: &str = "http-raw";
pub(super) const MESSAGE: &str = "http-message";
pub(super) const LIST: &str = "http-list-of-messages";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct Registration {
    pub id: String,
    pub names: Vec<String>,
    pub endpoint: String,
    pub endpoint_type: Option<String>,
    pub endpoint_options: Option<Vec<Header>>,
    client_id: Option<String>,
    component_name: Option<String>,
    pub enabled: Option<bool>,
    pub context: Option<String>,
    client_authentication_id: Option<String>,
    server_authentication_id: Option<String>,
    pub last_error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load_factor: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub concurrency: Option<usize>,
    #[serde(skip_serializing)]
    max_concurrency: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    batch_size: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<i64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Header {
    key: String,
    value: String,
}

pub(super) fn endpoint_types(kind: MessageKind) -> &'static [(&'static str, &'static str)] {
    const TYPES: [(&str, &str); 3] = [
        (RAW, "The payload is the body, and the rest is in headers"),
        (MESSAGE, "The body is a JSON message"),
        (LIST, "The body is a JSON list of messages"),
    ];
    &TYPES[..if kind == MessageKind::Event { 3 } else { 2 }]
}

impl Registration {
    /// Checks the registration, and fills in the defaults.
    pub(super) fn complete(
        mut self,
        edge: &Edge,
        kind: MessageKind,
        id: &str,
        transport: &Transport,
    ) -> Result<Self, Failure> {
        if !(1..=ID_BYTES).contains(&id.len())
            || !id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
        {
            return Err(Failure::invalid(format!(
                "an id has 1 to {ID_BYTES} letters, digits, `-` and `_`"
            )));
        }
        if self.names.len() > BATCH_ITEMS || (self.names.is_empty() && kind != MessageKind::Event) {
            return Err(Failure::invalid(format!("`names` has 1 to {BATCH_ITEMS} names")));
        }
        for name in &self.names {
            check_name("a name", name)?;
            match (kind, edge.exposure(kind, name)) {
                (MessageKind::Event, None) if edge.knows_event(name) => {
                    return Err(Failure::invalid(format!("{name:?} is not exposed")));
                }
                (MessageKind::Event, _) | (_, None) => {}
                (_, Some(_)) => {
                    return Err(Failure::invalid(format!(
                        "the application handles {name:?} itself"
                    )));
                }
            }
        }
        let form = self.endpoint_type.get_or_insert_with(|| RAW.to_owned());
        if endpoint_types(kind).iter().all(|(name, _)| name != form) {
            return Err(Failure::invalid("there is no such `endpointType`"));
        }
        transport.check(&self.endpoint)?;
        self.headers()?;
        let concurrency = self.max_concurrency.take().or(self.concurrency).unwrap_or(1);
        if !(1..=MOST_CONCURRENCY).contains(&concurrency)
            || !matches!(self.start, None | Some(-1 | 0))
        {
            return Err(Failure::invalid(format!(
                "`concurrency` is 1 to {MOST_CONCURRENCY}, and `start` is 0 or -1"
            )));
        }
        let is_command = kind == MessageKind::Command;
        let is_event = kind == MessageKind::Event;
        Ok(Self {
            id: id.to_owned(),
            context: Some(edge.tenant().to_owned()),
            enabled: self.enabled.or(Some(true)),
            endpoint_options: Some(self.endpoint_options.unwrap_or_default()),
            last_error: None,
            load_factor: self.load_factor.or(Some(100)).filter(|_| is_command),
            concurrency: is_command.then_some(concurrency),
            batch_size: self.batch_size.or(Some(1)).filter(|_| is_event),
            start: self.start.or(Some(0)).filter(|_| is_event),
            ..self
        })
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.enabled != Some(false)
    }

    pub(super) fn form(&self) -> &str {
        self.endpoint_type.as_deref().unwrap_or(RAW)
    }

    /// The name of an event handler's processor.
    pub(super) fn processor(&self) -> String {
        format!("remote-{}", self.id)
    }

    pub(super) fn headers(&self) -> Result<HeaderMap, Failure> {
        // These headers would change where the request goes, or where it ends.
        const OURS: [&str; 5] =
            ["host", "content-length", "transfer-encoding", "connection", "upgrade"];
        let header = |Header { key, value }: &Header| {
            let name = HeaderName::try_from(key).ok().filter(|name| !OURS.contains(&name.as_str()));
            name.zip(HeaderValue::from_str(value).ok())
                .ok_or_else(|| Failure::invalid(format!("{key:?} cannot be sent as a header")))
        };
        self.endpoint_options.iter().flatten().map(header).collect()
    }
}

/// One tenant's registrations of one kind.
pub(super) struct Registrations<'a>(pub &'a Edge, pub MessageKind);

impl Registrations<'_> {
    fn key(&self, id: &str) -> String {
        self.0.prefixed(&format!("{}/{id}", plural(self.1)))
    }

    fn decode(key: &str, data: &[u8]) -> Result<Registration, Error> {
        serde_json::from_slice(data).map_err(|cause| {
            Error::new(ErrorKind::Decoding, format!("the registration {key:?} is damaged: {cause}"))
        })
    }

    pub(super) async fn all(&self) -> Result<Vec<Registration>, Error> {
        let prefix = self.key("");
        let mut limit = 4;
        loop {
            let slots = self.0.store().list_slots(HANDLERS, &prefix, limit).await?;
            let ours: Vec<_> = slots.iter().filter(|slot| slot.key.starts_with(&prefix)).collect();
            if ours.len() < limit || limit > MOST_HANDLERS {
                return ours.iter().map(|slot| Self::decode(&slot.key, &slot.data)).collect();
            }
            limit *= 16;
        }
    }

    pub(super) async fn find(
        &self,
        id: &str,
    ) -> Result<Option<(Registration, SlotVersion)>, Failure> {
        check_name("an id", id)?;
        let Some(slot) = self.0.store().read_slot(HANDLERS, &self.key(id)).await? else {
            return Ok(None);
        };
        Ok(Some((Self::decode(&slot.key, &slot.data)?, slot.version)))
    }

    pub(super) async fn get(&self, id: &str) -> Result<(Registration, SlotVersion), Failure> {
        self.find(id)
            .await?
            .ok_or_else(|| Failure::not_found(format!("there is no handler {id:?}")))
    }

    pub(super) async fn put(
        &self,
        registration: &Registration,
        replaced: Option<SlotVersion>,
    ) -> Result<(), Failure> {
        if replaced.is_none() && self.all().await?.len() >= MOST_HANDLERS {
            return Err(Failure::invalid(format!(
                "a context has at most {MOST_HANDLERS} handlers of a kind"
            )));
        }
        let json = serde_json::json!(registration).to_string();
        Ok(self
            .0
            .store()
            .write_slot(HANDLERS, &self.key(&registration.id), replaced, json.as_bytes())
            .await
            .map(drop)?)
    }

    pub(super) async fn delete(&self, id: &str, version: SlotVersion) -> Result<(), StoreError> {
        self.0.store().delete_slot(HANDLERS, &self.key(id), version).await
    }
}
