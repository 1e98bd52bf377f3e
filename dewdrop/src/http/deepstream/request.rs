//! Reads a request to `/api`. One malformed item fails all of it, before anything is done.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::path::Path;
use crate::http::failure::Failure;
use crate::http::input::{self, BATCH_ITEMS, check_name};

pub(super) struct Envelope<'a> {
    pub items: Vec<Item<'a>>,
    pub token: Option<String>,
    pub auth_data: Option<Value>,
}

pub(super) enum Item<'a> {
    Emit { name: String, data: Option<&'a RawValue> },
    Rpc { name: String, data: Option<&'a RawValue> },
    Presence { names: Option<Vec<String>> },
    Record { name: String, action: RecordAction<'a> },
}

pub(super) enum RecordAction<'a> {
    Read,
    Head,
    Delete,
    /// With no `version`, it is forced.
    Write {
        data: &'a RawValue,
        path: Option<Path>,
        version: Option<u64>,
    },
}

/// An object's fields that have not been read yet.
struct Fields<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Fields<'a> {
    fn take<T: Deserialize<'a>>(&mut self, name: &str) -> Result<Option<T>, Failure> {
        let read = |json: &'a RawValue| {
            serde_json::from_str(json.get())
                .map_err(|_| Failure::invalid(format!("`{name}` is of the wrong type")))
        };
        self.0.remove(name).map(read).transpose()
    }

    fn need<T: Deserialize<'a>>(&mut self, name: &str) -> Result<T, Failure> {
        self.take(name)?.ok_or_else(|| Failure::invalid(format!("`{name}` is missing")))
    }

    fn name(&mut self, field: &str) -> Result<String, Failure> {
        let name: String = self.need(field)?;
        check_name(&format!("`{field}`"), &name).map(|()| name)
    }
}

impl<'a> Envelope<'a> {
    pub(super) fn parse(body: &'a [u8]) -> Result<Self, Failure> {
        let mut fields = Fields(input::json(body)?);
        let items: Vec<BTreeMap<String, &RawValue>> = fields.need("body")?;
        if !(1..=BATCH_ITEMS).contains(&items.len()) {
            return Err(Failure::invalid(format!("`body` has 1 to {BATCH_ITEMS} items")));
        }
        let token: Option<String> = fields.take("token")?;
        if token.as_deref() == Some("") {
            return Err(Failure::invalid("`token` is empty"));
        }
        let auth_data = fields.take::<serde_json::Map<_, _>>("authData")?.map(Value::Object);
        let item = |(index, item)| {
            Item::parse(Fields(item)).map_err(|failure| {
                Failure::invalid(format!("item {index} of `body`: {}", failure.message))
            })
        };
        Ok(Self {
            items: items.into_iter().enumerate().map(item).collect::<Result<_, _>>()?,
            token,
            auth_data,
        })
    }
}

impl<'a> Item<'a> {
    fn parse(mut fields: Fields<'a>) -> Result<Self, Failure> {
        let (topic, action): (String, String) = (fields.need("topic")?, fields.need("action")?);
        let record = |fields: &mut Fields<'a>, action| {
            Ok::<_, Failure>(Self::Record { name: fields.name("recordName")?, action })
        };
        let item = match (&*topic, &*action) {
            ("event", "emit") => {
                Self::Emit { name: fields.name("eventName")?, data: fields.take("data")? }
            }
            ("rpc", "make") => {
                Self::Rpc { name: fields.name("rpcName")?, data: fields.take("data")? }
            }
            ("presence", "query") => Self::Presence { names: fields.take("names")? },
            ("record", "read") => record(&mut fields, RecordAction::Read)?,
            ("record", "head") => record(&mut fields, RecordAction::Head)?,
            ("record", "delete") => record(&mut fields, RecordAction::Delete)?,
            ("record", "write") => {
                let write = write(&mut fields)?;
                record(&mut fields, write)?
            }
            _ => return Err(Failure::invalid("there is no such topic and action")),
        };
        match fields.0.keys().next() {
            Some(extra) => Err(Failure::invalid(format!("it has no field {extra:?}"))),
            None => Ok(item),
        }
    }

    pub(super) fn topic(&self) -> &'static str {
        match self {
            Self::Emit { .. } => "event",
            Self::Rpc { .. } => "rpc",
            Self::Presence { .. } => "presence",
            Self::Record { .. } => "record",
        }
    }
}

fn write<'a>(fields: &mut Fields<'a>) -> Result<RecordAction<'a>, Failure> {
    let data: &RawValue = fields.need("data")?;
    let path = fields
        .take::<String>("path")?
        .filter(|path| !path.is_empty())
        .map(|path| Path::parse(&path))
        .transpose()?;
    if path.is_none() && !data.get().starts_with(['{', '[']) {
        return Err(Failure::invalid("with no `path`, `data` is an object or an array"));
    }
    let version = match fields.take::<i64>("version")? {
        None | Some(-1 | 0) => None,
        Some(version) => {
            Some(version.try_into().map_err(|_| Failure::invalid("`version` is -1 or more"))?)
        }
    };
    Ok(RecordAction::Write { data, path, version })
}
