//! Reads a personal value from each of its forms.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::sync::{Arc, OnceLock};

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{
    DeserializeOwned, Error, IgnoredAny, IntoDeserializer, MapAccess, SeqAccess, Visitor,
};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use super::gathering::Lookup;
use super::scope::{self, Form, PROBE};
use super::value::{Held, Origin, Personal};
use super::{UNSEALED_FIELDS, check_subject, sealed};
use crate::message::safe_cause::without_values;

const EXPECTED_REQUEST: &str = r#"a personal value has to be `{"subject": .., "value": ..}`, with a value of its field's type"#;

impl<'de, T: DeserializeOwned> Deserialize<'de> for Personal<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let form = scope::form();
        if matches!(form, Form::Traced | Form::Probed) {
            scope::count(|tally| tally.values += 1);
        }
        let read = match form {
            Form::Traced => {
                return T::deserialize(from).map(|value| Self::of(value, Origin::Plain));
            }
            Form::Unopened => return IgnoredAny::deserialize(from).map(|_| Self::default()),
            Form::Request => {
                // Serde's own error may quote the value.
                let request = from.deserialize_map(RequestVisitor(PhantomData));
                let Request { subject, value } =
                    request.map_err(|_| Error::custom(EXPECTED_REQUEST))?;
                Self::for_subject(subject.into_text(), value)
            }
            _ => match from.deserialize_any(ContentVisitor)? {
                Content::Sealed(_) if form != Form::Stored => Err(format!(
                    "a personal value is sealed, and only its application opens it; use \
                     `AnyEvent::decode` there, or a field of another type than `Personal` for `{}`",
                    sealed::FIELD
                )),
                Content::Sealed(None) => Ok(Self::default()),
                Content::Sealed(Some(text)) => Self::open(text),
                Content::Plain(value) => Self::from_plain(form, value),
            },
        };
        read.map_err(Error::custom)
    }
}

fn unfit(cause: serde_json::Error) -> String {
    format!("a personal value does not fit its type: {}", without_values(&cause.to_string()))
}

impl<T: DeserializeOwned> Personal<T> {
    fn for_subject(subject: String, value: T) -> Result<Self, String> {
        check_subject(&subject).map(|()| Self::of(value, Origin::New(subject.into())))
    }

    fn open(text: Box<str>) -> Result<Self, String> {
        let (id, ciphertext) = sealed::parse(&text).ok_or(sealed::TAMPERED)?;
        let key = match scope::key(id) {
            Lookup::Found(key) => key,
            Lookup::Missing => return Err(sealed::missing_key(id)),
            Lookup::Wanted => {
                sealed::key_ids(text.as_bytes()).for_each(|inner| drop(scope::key(inner)));
                return Ok(Self::default());
            }
        };
        let Some(json) = sealed::open(&key, ciphertext)? else { return Ok(Self::default()) };
        let value = serde_json::from_slice(&json).map_err(unfit)?;
        let sealed = OnceLock::from((Arc::clone(&key), text));
        Ok(Self(Some(Arc::new(Held { value, origin: Origin::Read(key), sealed }))))
    }

    fn from_plain(form: Form, mut value: Value) -> Result<Self, String> {
        let is_stored = matches!(form, Form::Stored | Form::Probed);
        let [subject, own] = if is_stored { UNSEALED_FIELDS } else { ["subject", "value"] };
        let is_sealed_text =
            |value: &Value| value.as_str().is_some_and(|text| sealed::parse(text).is_some());
        match &mut value {
            Value::Null if !is_stored => return Ok(Self::default()),
            Value::String(text) if form == Form::Probed && text == PROBE => {
                scope::count(|tally| tally.has_read_probe = true);
                return Ok(Self::default());
            }
            // A sealed value whose field's name is damaged must not pass for a plain one.
            Value::Object(fields)
                if is_stored && fields.len() == 1 && fields.values().all(is_sealed_text) =>
            {
                return Err(sealed::TAMPERED.to_owned());
            }
            Value::Object(fields) if fields.len() == 2 && fields.contains_key(own) => {
                if let Some(subject) =
                    fields.get(subject).and_then(|one| Subject::deserialize(one).ok())
                {
                    let value = T::deserialize(fields.remove(own).unwrap_or_default());
                    return Self::for_subject(subject.into_text(), value.map_err(unfit)?);
                }
            }
            _ => {}
        }
        let origin = if is_stored { Origin::Plain } else { Origin::Answer };
        Ok(Self::of(T::deserialize(value).map_err(unfit)?, origin))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, bound = "T: DeserializeOwned")]
struct Request<T> {
    subject: Subject,
    // Without this, a missing `Option` would count as `None`.
    #[serde(deserialize_with = "T::deserialize")]
    value: T,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Subject {
    Text(String),
    Unsigned(u64),
    Signed(i64),
}

impl Subject {
    fn into_text(self) -> String {
        match self {
            Self::Text(text) => text,
            Self::Unsigned(number) => number.to_string(),
            Self::Signed(number) => number.to_string(),
        }
    }
}

/// Takes only an object. A derived struct would also take a bare list of two items.
struct RequestVisitor<T>(PhantomData<T>);

impl<'de, T: DeserializeOwned> Visitor<'de> for RequestVisitor<T> {
    type Value = Request<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a subject and a value")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Request<T>, A::Error> {
        Request::deserialize(MapAccessDeserializer::new(map))
    }
}

enum Content {
    /// `None` for an erased value.
    Sealed(Option<Box<str>>),
    Plain(Value),
}

/// Tells a sealed value from any other JSON by its first field.
struct ContentVisitor;

#[derive(Deserialize)]
struct FieldName<'a>(#[serde(borrow)] Cow<'a, str>);

macro_rules! plain {
    ($($method:ident($argument:ty))*) => {$(
        fn $method<E: Error>(self, value: $argument) -> Result<Content, E> {
            Value::deserialize(value.into_deserializer()).map(Content::Plain)
        }
    )*};
}

impl<'de> Visitor<'de> for ContentVisitor {
    type Value = Content;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a personal value")
    }

    plain!(visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_unit<E: Error>(self) -> Result<Content, E> {
        Ok(Content::Plain(Value::Null))
    }

    fn visit_none<E: Error>(self) -> Result<Content, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Content, A::Error> {
        Value::deserialize(SeqAccessDeserializer::new(items)).map(Content::Plain)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Content, A::Error> {
        let mut fields = Map::new();
        while let Some(FieldName(name)) = map.next_key()? {
            if name == sealed::FIELD && fields.is_empty() {
                return map
                    .next_value()
                    .map(Content::Sealed)
                    .map_err(|_| Error::custom(sealed::TAMPERED));
            }
            fields.insert(name.into_owned(), map.next_value()?);
        }
        Ok(Content::Plain(Value::Object(fields)))
    }
}
