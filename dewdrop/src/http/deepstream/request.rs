//! Reads a request to `/api`. One malformed item fails all of it, before anything is done.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::path::Path;
use crate::http::failure::Failure;
use crate::http::input::{BATCH_ITEMS, check_name};
use crate::http::json;

/// More fields than any item has, so that an item with too many still keeps one to be refused for.
const KEPT_FIELDS: usize = 8;
/// The most names in one presence query.
const PRESENCE_NAMES: usize = 10_000;

pub(super) struct RequestBody<'a> {
    items: Vec<&'a RawValue>,
    pub token: Option<String>,
    pub auth_data: Option<&'a RawValue>,
    /// How many of the items may answer with a whole record.
    pub record_answers: usize,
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
    /// With no `version`, the write succeeds whatever the record's version is.
    Write {
        data: &'a RawValue,
        path: Option<Path>,
        version: Option<u64>,
    },
}

/// An object's fields that have not been read yet.
struct Fields<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Fields<'a> {
    fn of(object: &'a RawValue, is_wanted: impl Fn(&str) -> bool) -> Result<Self, Failure> {
        let mut fields = BTreeMap::new();
        json::each_member(object, |name, value| {
            if is_wanted(&name) && fields.len() < KEPT_FIELDS {
                fields.insert(name, value);
            }
            Ok(())
        })?;
        Ok(Self(fields))
    }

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

impl<'a> RequestBody<'a> {
    pub(super) fn parse(body: &'a [u8]) -> Result<Self, Failure> {
        let mut fields =
            Fields::of(json::parse(body)?, |name| ["body", "token", "authData"].contains(&name))?;
        let miscounted = || Failure::invalid(format!("`body` has 1 to {BATCH_ITEMS} items"));
        let items = json::items(fields.need("body")?, BATCH_ITEMS, miscounted)?;
        if items.is_empty() {
            return Err(miscounted());
        }
        let token: Option<String> = fields.take("token")?;
        if token.as_deref() == Some("") {
            return Err(Failure::invalid("`token` is empty"));
        }
        let envelope =
            Self { items, token, auth_data: fields.take("authData")?, record_answers: 0 };
        let count = |count, item: Result<Item<'_>, _>| {
            item.map(|item| count + usize::from(item.may_answer_a_record()))
        };
        let record_answers = envelope.items().try_fold(0, count)?;
        Ok(Self { record_answers, ..envelope })
    }

    pub(super) fn len(&self) -> usize {
        self.items.len()
    }

    /// Parses each item on demand. The parsed items are not kept, since the caller may not be known
    /// yet, and so may have no memory permit.
    pub(super) fn items(&self) -> impl Iterator<Item = Result<Item<'a>, Failure>> + Send {
        self.items.iter().enumerate().map(|(index, item)| {
            Item::parse(item).map_err(|failure| {
                Failure::invalid(format!("item {index} of `body`: {}", failure.message))
            })
        })
    }
}

impl<'a> Item<'a> {
    fn parse(item: &'a RawValue) -> Result<Self, Failure> {
        let mut fields = Fields::of(item, |_| true)?;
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
            ("presence", "query") => {
                Self::Presence { names: fields.take("names")?.map(names_in).transpose()? }
            }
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

    fn may_answer_a_record(&self) -> bool {
        use RecordAction::{Read, Write};
        matches!(self, Self::Record { action: Read | Write { version: Some(_), .. }, .. })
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

fn names_in(list: &RawValue) -> Result<Vec<String>, Failure> {
    let too_many = || Failure::invalid(format!("`names` has at most {PRESENCE_NAMES} names"));
    let names = json::items(list, PRESENCE_NAMES, too_many)?;
    names.iter().map(|name| json::parse(name.get().as_bytes())).collect()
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
