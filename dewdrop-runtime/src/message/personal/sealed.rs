//! The stored form of a personal value: `{"$sealed":"dewdrop:1:<key id>:<ciphertext>"}`.
//!
//! It is an object, so that a release which still has the plain type fails to read it. Key ids are
//! found by their prefix in any bytes, with no types. That finds too many, as in a caller's text that
//! imitates one, so only a typed `Personal` ever opens what it names.

use std::sync::{Arc, LazyLock};

use memchr::memmem::Finder;
use serde::{Deserialize, Serialize};

use super::cipher::{IS_ENABLED, Secret};
use super::key::{Key, KeyId, Keys};

pub(crate) const FIELD: &str = "$sealed";
pub(super) const PREFIX: &str = "dewdrop:1:";
pub(crate) const ERASED: &str = r#"{"$sealed":null}"#;
/// How a sealed or erased value begins in compact JSON.
const OPENING: &str = r#"{"$sealed":"#;

pub(super) const TAMPERED: &str = "a personal value fails its authentication, so it was tampered with or damaged; restore it from a backup";

const MISSING: &str = "a personal value has a missing key";

pub(super) fn missing_key(id: KeyId) -> String {
    format!("{MISSING} ({id}), which was never erased; check `key_store`, or restore the keys")
}

/// Whether decoding has failed for a key or a ciphertext, so that no change to a type would help.
pub(crate) fn is_about_key(cause: &str) -> bool {
    problem_in(cause).is_some()
}

/// Which of those it is, in words that are the same for every value.
pub(crate) fn problem_in(cause: &str) -> Option<&'static str> {
    let tampered = TAMPERED.split(';').next().unwrap_or(TAMPERED);
    [MISSING, tampered].into_iter().find(|problem| cause.contains(problem))
}

/// The ids of the keys that `bytes` may need, with repeats.
pub(crate) fn key_ids(bytes: &[u8]) -> impl Iterator<Item = KeyId> {
    static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(PREFIX));
    let mut rest = if IS_ENABLED { bytes } else { &[] };
    std::iter::from_fn(move || {
        loop {
            rest = &rest[FINDER.find(rest)? + PREFIX.len()..];
            if let Some(id) = KeyId::parse(rest.get(..KeyId::DIGITS)?) {
                return Some(id);
            }
        }
    })
}

/// How many sealed or erased values compact JSON has, or seems to have.
pub(super) fn count_in(json: &[u8]) -> usize {
    memchr::memmem::find_iter(json, OPENING).count()
}

/// Whether compact JSON is a sealed or erased value.
#[cfg(feature = "transfer")]
pub(crate) fn is_sealed(json: &str) -> bool {
    json.starts_with(OPENING)
}

/// The key of a payload's first sealed value. In JSON, a text that only looks like one is passed over.
#[cfg(feature = "transfer")]
pub(crate) fn first_key_id(payload: &[u8]) -> Option<KeyId> {
    let is_json = payload.first().is_some_and(|first| b"{[\"".contains(first));
    let start = if is_json {
        memchr::memmem::find(payload, format!("{OPENING}\"{PREFIX}").as_bytes())?
    } else {
        0
    };
    key_ids(&payload[start..]).next()
}

/// The key that a sealed text names, and its ciphertext.
pub(super) fn parse(text: &str) -> Option<(KeyId, &str)> {
    let (id, rest) = text.strip_prefix(PREFIX)?.split_at_checked(KeyId::DIGITS)?;
    let rest = rest.strip_prefix(':')?;
    let end = memchr::memchr(b' ', rest.as_bytes()).unwrap_or(rest.len());
    Some((KeyId::parse(id.as_bytes())?, &rest[..end]))
}

/// The sealed text of some JSON, or `None` if the key is erased.
pub(super) fn seal(key: &Key, json: &[u8]) -> Result<Option<String>, String> {
    let mut text = format!("{PREFIX}{}:", key.id);
    let sealed = key.with_secret(|secret| secret.seal(&key.id.to_bytes(), json, &mut text));
    // The keys of personal values within this one have to be found before it is opened.
    text.extend(key_ids(json).map(|inner| format!(" {PREFIX}{inner}")));
    Ok(sealed.transpose()?.map(|()| text))
}

/// The JSON in a ciphertext, or `None` if the key is erased.
pub(super) fn open(key: &Key, ciphertext: &str) -> Result<Option<Vec<u8>>, String> {
    let opened = key.with_secret(|secret| secret.open(&key.id.to_bytes(), ciphertext));
    opened.map(|json| json.ok_or_else(|| TAMPERED.to_owned())).transpose()
}

/// Compact JSON with each sealed value replaced by its plain JSON, or by `erased`.
///
/// This goes by the text alone. Use it only where no caller sees the result, or where
/// `refusing_imitations` has checked the JSON.
pub(crate) fn unsealed(json: &[u8], keys: &Keys, erased: &str) -> Result<Vec<u8>, String> {
    let mut plain = Vec::with_capacity(json.len());
    let mut rest = json;
    while let Some(start) = memchr::memmem::find(rest, OPENING.as_bytes()) {
        plain.extend(&rest[..start]);
        rest = &rest[start + OPENING.len()..];
        let end = memchr::memchr(b'}', rest).ok_or(TAMPERED)?;
        let text: Option<&str> = serde_json::from_slice(&rest[..end]).map_err(|_| TAMPERED)?;
        rest = &rest[end + 1..];
        let opened = text.map(|text| {
            let (id, ciphertext) = parse(text).ok_or(TAMPERED)?;
            open(keys.find(id).ok_or_else(|| missing_key(id))?, ciphertext)
        });
        match opened.transpose()?.flatten() {
            Some(inner) => plain.extend(unsealed(&inner, keys, erased)?),
            None => plain.extend(erased.as_bytes()),
        }
    }
    plain.extend(rest);
    Ok(plain)
}

/// Bytes that come from several subjects' values. Erasing any of them makes the whole unreadable.
#[derive(Serialize, Deserialize)]
pub(crate) struct JointlySealed {
    pub keys: Vec<KeyId>,
    data: String,
}

impl JointlySealed {
    const CONTEXT: &[u8] = b"joint";

    /// `None` if there is no key, or one is erased.
    fn secret<'a>(mut keys: impl Iterator<Item = &'a Arc<Key>>) -> Option<Secret> {
        let first = keys.next()?.with_secret(|secret| secret.joined_with(secret))?;
        keys.try_fold(first, |joint, key| key.with_secret(|secret| joint.joined_with(secret)))
    }

    /// There has to be a key. If one is erased, the result holds nothing, and opens as erased.
    pub(crate) fn seal(keys: &Keys, plain: &[u8]) -> Result<Self, String> {
        let keys = keys.as_slice();
        let mut data = String::new();
        if let Some(secret) = Self::secret(keys.iter()) {
            secret.seal(Self::CONTEXT, plain, &mut data)?;
        }
        Ok(Self { keys: keys.iter().map(|key| key.id).collect(), data })
    }

    /// `None` if one of its keys is erased.
    pub(crate) fn open(&self, keys: &Keys) -> Result<Option<Vec<u8>>, String> {
        let own = self.keys.iter().map(|&id| keys.find(id).ok_or_else(|| missing_key(id)));
        let own = own.collect::<Result<Vec<_>, _>>()?;
        if own.is_empty() {
            return Err(TAMPERED.to_owned());
        }
        let opened = Self::secret(own.into_iter()).map(|one| one.open(Self::CONTEXT, &self.data));
        opened.map(|plain| plain.ok_or_else(|| TAMPERED.to_owned())).transpose()
    }
}
