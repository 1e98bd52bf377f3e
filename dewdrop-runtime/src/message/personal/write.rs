//! Writes a personal value in each of its forms.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::ser::{Error as _, SerializeMap};
use serde::{Serialize, Serializer};

use super::gathering::Lookup;
use super::key::Key;
use super::scope::{self, Form};
use super::value::{Held, Origin, Personal};
use super::{ERASED_IN_TESTS, NOT_A_KEY, UNSEALED_FIELDS, check_subject, sealed};
use crate::message::readable;
use crate::message::safe_cause::without_values;

/// What a value is stored as.
enum Stored<'a, T> {
    Erased,
    Sealed(std::borrow::Cow<'a, str>),
    Plain(&'a T),
    /// A value that an upcaster has made, on its way to the event that is being read.
    Unsealed(Arc<str>, &'a T),
}

impl<T: Serialize + DeserializeOwned> Serialize for Personal<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match (scope::form(), self.held()) {
            (Form::Refused, _) => Err(S::Error::custom(NOT_A_KEY)),
            (Form::Unopened, _) => Stored::<T>::Erased.serialize(to),
            (Form::Stored, held) => {
                let stored = held.map_or(Ok(Stored::Erased), Held::stored);
                stored.map_err(S::Error::custom)?.serialize(to)
            }
            (Form::Compared, None) => to.serialize_str(ERASED_IN_TESTS),
            (_, None) => to.serialize_none(),
            (Form::Request, Some(held)) if let Some(subject) = held.subject() => {
                scope::with_gathering(|gathering| {
                    gathering.wants.subjects.insert(Arc::clone(&subject))
                });
                with_subject(["subject", "value"], &subject, &held.value, to)
            }
            (_, Some(held)) => held.value.serialize(to),
        }
    }
}

fn with_subject<S: Serializer>(
    [first, second]: [&str; 2],
    subject: &str,
    value: &impl Serialize,
    to: S,
) -> Result<S::Ok, S::Error> {
    let mut map = to.serialize_map(Some(2))?;
    map.serialize_entry(first, subject)?;
    map.serialize_entry(second, value)?;
    map.end()
}

impl<T: Serialize> Serialize for Stored<'_, T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let text = match self {
            Self::Plain(value) => return value.serialize(to),
            Self::Unsealed(subject, value) => {
                return with_subject(UNSEALED_FIELDS, subject, value, to);
            }
            Self::Erased => None,
            Self::Sealed(text) => Some(text),
        };
        scope::count(|tally| tally.values += 1);
        to.collect_map([(sealed::FIELD, text)])
    }
}

impl<T: Serialize + DeserializeOwned> Held<T> {
    fn subject(&self) -> Option<Arc<str>> {
        match &self.origin {
            Origin::New(subject) => Some(Arc::clone(subject)),
            Origin::Read(key) => key.subject(),
            Origin::Plain | Origin::Answer => None,
        }
    }

    /// While a key is wanted, the value stands as erased in a result that is thrown away.
    fn stored(&self) -> Result<Stored<'_, T>, String> {
        match &self.origin {
            Origin::Plain => return Ok(Stored::Plain(&self.value)),
            Origin::Answer => {
                return Err(
                    "a personal value has no subject; make it with `Personal::new`".to_owned()
                );
            }
            Origin::New(subject) => check_subject(subject)?,
            Origin::Read(_) => {}
        }
        let first_key = self.key();
        if let Some(id) = first_key.map(|key| key.id) {
            match (scope::key(id), self.sealed.get()) {
                (Lookup::Wanted, _) => return Ok(Stored::Erased),
                (Lookup::Found(key), _) if key.is_erased() => return Ok(Stored::Erased),
                (Lookup::Found(_), Some((own, text))) if own.id == id => {
                    return Ok(Stored::Sealed((**text).into()));
                }
                (Lookup::Found(key), _) => return self.seal_with(&key),
                (Lookup::Missing, _) => {}
            }
            if scope::with_gathering(|gathering| gathering.cache.owns(id)) == Some(true) {
                return Err(sealed::missing_key(id));
            }
        }
        // It is new, or has another tenant's key. Tenants share none, so it gets its subject's here.
        let Some(subject) = self.subject() else { return Ok(Stored::Erased) };
        let key = scope::with_gathering(|gathering| {
            first_key.inspect(|key| gathering.check_other(key));
            gathering.key_of(&subject)
        });
        match key {
            Some(Some(key)) => self.seal_with(&key),
            // Its JSON is of no use yet, but the values within it want their keys too.
            Some(None) => self.json().map(|_| Stored::Erased),
            None => Ok(Stored::Unsealed(subject, &self.value)),
        }
    }

    /// The value's JSON, if that reads back whole. Once it is sealed, no other check can look in.
    fn json(&self) -> Result<Vec<u8>, String> {
        let encode_again = |json: &[u8]| {
            let again =
                serde_json::from_slice::<T>(json).and_then(|value| serde_json::to_vec(&value));
            again.map_err(|cause| without_values(&cause.to_string()))
        };
        let encode = || {
            readable::check(&self.value)?;
            let encode = || serde_json::to_vec(&self.value).map_err(|cause| cause.to_string());
            let json = scope::refusing_imitations(encode)?;
            readable::check_reads_back(&json, &encode_again).map(|()| json)
        };
        scope::tallied(encode).0.map_err(|cause| format!("a personal value is unfit: {cause}"))
    }

    fn seal_with(&self, key: &Arc<Key>) -> Result<Stored<'_, T>, String> {
        let Some(text) = sealed::seal(key, &self.json()?)? else { return Ok(Stored::Erased) };
        // The text may hold a stand-in for a value within this one.
        if scope::with_gathering(|gathering| gathering.wants.is_empty()) != Some(false) {
            let (own, first) = self.sealed.get_or_init(|| (Arc::clone(key), text.as_str().into()));
            if own.id == key.id {
                return Ok(Stored::Sealed((**first).into()));
            }
        }
        Ok(Stored::Sealed(text.into()))
    }
}
