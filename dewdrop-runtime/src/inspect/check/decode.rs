//! Decodes one stored value, and finds the fields that decoding drops.

use std::any::TypeId;
use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::HashMap;

use super::report::Findings;
use crate::message::personal::{Keys, scope, sealed};
use crate::message::safe_cause::without_values;
use crate::message::{Catalog, EventType, JsonFormat};
use crate::panics;
use crate::store::EventData;

/// How many arrangements of fields are remembered, each with the fields that it drops.
const MOST_OUTLINES: usize = 4096;

/// The kinds of value that are stored, each of which has its own remedies.
#[derive(Clone, Copy)]
pub(super) enum Stored {
    Event,
    SagaState,
    Command,
}

/// A stored type.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub stored: Stored,
    pub id: TypeId,
    pub name: &'static str,
    pub format: &'a JsonFormat,
}

#[derive(Default)]
pub(super) struct Decoder {
    /// Finding the dropped fields takes several decodings, and old values of one type mostly have
    /// the same fields.
    dropped_by_outline: HashMap<u64, Vec<String>>,
    /// The keys of the personal values in what is checked next.
    pub keys: Keys,
}

impl Decoder {
    pub(super) fn check_event(
        &mut self,
        findings: &mut Findings,
        (catalog, event): (&Catalog, &EventType),
        data: &EventData,
        example: &dyn Fn() -> String,
    ) {
        let subject = Subject {
            stored: Stored::Event,
            id: event.id,
            name: event.name,
            format: &event.format,
        };
        let json = panics::catch(event.name, || {
            scope::opening(&self.keys, || catalog.current_json(event, data))
        });
        match json.unwrap_or_else(|panic| Err(panic.to_string())) {
            Ok(json) => self.check(findings, subject, &json, example),
            Err(cause) => subject.add_unreadable(findings, &cause, example),
        }
    }

    pub(super) fn check(
        &mut self,
        findings: &mut Findings,
        subject: Subject<'_>,
        json: &[u8],
        example: &dyn Fn() -> String,
    ) {
        let keys = self.keys.clone();
        let decode = || {
            let outline = self.decode(subject, json)?;
            if sealed::key_ids(json).next().is_none() {
                return Ok(outline);
            }
            // A sealed value is written again as it was read, so only its plain form shows what its
            // type drops. What does not open in that form is no personal value, since it has decoded.
            let plain = sealed::unsealed(json, &keys, sealed::ERASED).ok();
            Ok(plain.and_then(|plain| self.decode(subject, &plain).ok()).unwrap_or(outline))
        };
        let outline = panics::catch(subject.name, || scope::opening(&keys, decode));
        match outline.unwrap_or_else(|panic| Err(panic.to_string())) {
            Ok(None) => {}
            Ok(Some(outline)) => {
                for field in self.dropped_by_outline.get(&outline).into_iter().flatten() {
                    subject.add_dropped(findings, field, example);
                }
            }
            Err(cause) => subject.add_unreadable(findings, &cause, example),
        }
    }

    /// Gives the key of the value's dropped fields, unless it encodes again as it is stored.
    fn decode(&mut self, subject: Subject<'_>, json: &[u8]) -> Result<Option<u64>, String> {
        let format = subject.format;
        let value = (format.decode)(json).map_err(|cause| cause.to_string())?;
        let again = (format.encode_unchecked)(&*value)?;
        if again == json {
            return Ok(None);
        }
        let mut hasher = self.dropped_by_outline.hasher().build_hasher();
        subject.id.hash(&mut hasher);
        hash_outline(json, &mut hasher);
        hash_outline(&again, &mut hasher);
        let outline = hasher.finish();
        if !self.dropped_by_outline.contains_key(&outline) {
            let dropped = format.compare(json, &*value, |trip| trip.dropped_fields())?;
            if self.dropped_by_outline.len() == MOST_OUTLINES {
                self.dropped_by_outline.clear();
            }
            self.dropped_by_outline.insert(outline, dropped.unwrap_or_default());
        }
        Ok(Some(outline))
    }
}

/// Hashes all of some valid JSON but its strings, numbers and booleans. Field names count.
fn hash_outline(json: &[u8], hasher: &mut impl Hasher) {
    let mut last_string = &json[..0];
    let mut at = 0;
    while let Some(&byte) = json.get(at) {
        at += 1;
        match byte {
            b'"' => {
                let start = at;
                while let Some(found) =
                    json.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
                {
                    at += found + 1;
                    if json[at - 1] == b'"' {
                        break;
                    }
                    at += 1;
                }
                last_string = json.get(start..at).unwrap_or_default();
            }
            b':' => hasher.write(last_string),
            b'{' | b'}' | b'[' | b']' | b'n' => hasher.write_u8(byte),
            _ => {}
        }
    }
}

impl Subject<'_> {
    fn described(&self) -> String {
        let name = self.name;
        match self.stored {
            Stored::Event => format!("stored `{name}` events"),
            Stored::SagaState => format!("the stored states of the saga `{name}`"),
            Stored::Command => format!("waiting `{name}` commands"),
        }
    }

    /// Both releases rewrite a saga's state, so with an alias it would come to have both names.
    fn old_name_attribute(&self) -> &'static str {
        match self.stored {
            Stored::Event | Stored::Command => "`#[serde(alias = \"..\")]`",
            Stored::SagaState => "`#[serde(rename = \"..\")]`, not an alias",
        }
    }

    fn add_unreadable(&self, findings: &mut Findings, cause: &str, example: &dyn Fn() -> String) {
        if let Some(problem) = sealed::problem_in(cause) {
            let subject = self.described();
            return findings.add((&subject, problem), 1, || {
                (format!("{subject} cannot be opened: {problem}. Check `key_store`, or restore what is lost"), example())
            });
        }
        let cause = without_values(cause);
        let remedy = match self.stored {
            Stored::Event => ", or raise the event's version and add an `#[upcaster]`",
            Stored::SagaState | Stored::Command => "",
        };
        let subject = self.described();
        findings.add((&subject, &cause), 1, || {
            let text = format!(
                "{subject} do not decode: {cause}. Give a new field `#[serde(default)]`, or a renamed \
                 one {}{remedy}",
                self.old_name_attribute()
            );
            (text, example())
        });
    }

    fn add_dropped(&self, findings: &mut Findings, field: &str, example: &dyn Fn() -> String) {
        let remedy = match self.stored {
            Stored::Event => "raise the event's version, with an `#[upcaster]` that leaves it out",
            Stored::SagaState => "this lasts until those sagas end",
            Stored::Command => "this lasts until those commands are sent",
        };
        findings.add((self.name, field), 1, || {
            let text = format!(
                "{} have the field `{field}`, which this program drops in silence. If it was renamed, \
                 give the new field {}; if it is not needed, {remedy}",
                self.described(),
                self.old_name_attribute()
            );
            (text, example())
        });
    }
}
