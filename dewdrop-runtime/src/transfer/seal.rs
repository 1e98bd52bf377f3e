//! Seals, during a copy, the values that were stored before their fields became personal.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};

use super::line::LogLine;
use crate::clock::Clock;
use crate::error::Error;
use crate::keyring::Keyring;
use crate::limits::{EVENT_BYTES, NESTING};
use crate::message::Naming;
use crate::message::personal::sealed;
use crate::message::personal::value::Personal;
use crate::store::{EventData, Store};

type Fields<'a> = BTreeMap<String, &'a RawValue>;

/// Which field of which events to seal: `Type.field=subjectField`, with the stored names.
#[derive(Clone, Debug)]
pub struct SealRule {
    text: String,
    event_type: String,
    /// `[]` stands for each item of a list.
    path: Vec<String>,
    subject: String,
}

impl FromStr for SealRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rule = || {
            let (place, subject) = text.split_once('=')?;
            let (event_type, path) = place.split_once('.')?;
            let path: Vec<_> = path.replace("[]", ".[]").split('.').map(str::to_owned).collect();
            let is_whole = ![event_type, subject].contains(&"") && !path.contains(&String::new());
            let (text, event_type, subject) = (text.into(), event_type.into(), subject.into());
            (is_whole && path.len() < NESTING).then_some(Self { text, event_type, path, subject })
        };
        rule().ok_or_else(|| {
            "expected `Type.field=subjectField`, such as `SignedUp.email=userId`".to_owned()
        })
    }
}

impl SealRule {
    /// The payload with the rule's values sealed, or `None` if it has none that is plain.
    fn apply(&self, payload: &[u8]) -> Result<Option<Box<RawValue>>, String> {
        let not_json = |_| "its payload is not a JSON object";
        let json: &RawValue = serde_json::from_slice(payload).map_err(not_json)?;
        let fields: Fields<'_> = serde_json::from_str(json.get()).map_err(not_json)?;
        let subject = fields.get(&self.subject).and_then(|subject| {
            let is_number = subject.get().parse::<i128>().is_ok();
            serde_json::from_str(subject.get())
                .ok()
                .or_else(|| is_number.then(|| subject.get().to_owned()))
        });
        self.seal_at(json, &self.path, subject.as_deref())
    }

    fn seal_at(
        &self,
        json: &RawValue,
        path: &[String],
        subject: Option<&str>,
    ) -> Result<Option<Box<RawValue>>, String> {
        if json.get() == "null" || sealed::is_sealed(json.get()) {
            return Ok(None);
        }
        let encoded = match path {
            [] => {
                let subject = subject
                    .ok_or_else(|| format!("its field `{}` is no text or number", self.subject))?;
                to_raw_value(&Personal::new(subject, json.to_owned()))
            }
            [step, rest @ ..] if step == "[]" => {
                let items: Vec<&RawValue> =
                    serde_json::from_str(json.get()).map_err(|_| "it has no list there")?;
                let sealed = items.iter().map(|item| self.seal_at(item, rest, subject));
                let sealed = sealed.collect::<Result<Vec<_>, _>>()?;
                if sealed.iter().all(Option::is_none) {
                    return Ok(None);
                }
                let items =
                    items.into_iter().zip(&sealed).map(|(old, new)| new.as_deref().unwrap_or(old));
                to_raw_value(&items.collect::<Vec<_>>())
            }
            [step, rest @ ..] => {
                let mut fields: Fields<'_> = serde_json::from_str(json.get())
                    .map_err(|_| format!("it has no object around `{step}`"))?;
                let Some(field) = fields.get_mut(step) else { return Ok(None) };
                let Some(sealed) = self.seal_at(field, rest, subject)? else { return Ok(None) };
                *field = &sealed;
                to_raw_value(&fields)
            }
        };
        encoded.map(Some).map_err(|cause| cause.to_string())
    }
}

/// What a copy is to seal.
#[derive(Default)]
pub struct Sealing {
    /// With none, events are copied as they are.
    pub rules: Vec<SealRule>,
    /// The application's key store, if it has one.
    pub key_store: Option<Arc<dyn Store>>,
}

pub(super) struct Sealer<'a> {
    sealing: &'a Sealing,
    target: &'a Arc<dyn Store>,
    /// By stream prefix.
    keyrings: BTreeMap<String, Arc<Keyring>>,
    /// For each rule, how many events it has changed.
    counts: Vec<u64>,
}

impl<'a> Sealer<'a> {
    pub(super) fn new(sealing: &'a Sealing, target: &'a Arc<dyn Store>) -> Self {
        Self { sealing, target, keyrings: BTreeMap::new(), counts: vec![0; sealing.rules.len()] }
    }

    /// Each rule, with how many events it has changed.
    pub(super) fn counts(&self) -> BTreeMap<String, u64> {
        self.sealing
            .rules
            .iter()
            .map(|rule| rule.text.clone())
            .zip(self.counts.iter().copied())
            .collect()
    }

    /// The source's keyrings must be in the target by now.
    pub(super) async fn seal(&mut self, entries: &mut [LogLine]) -> Result<(), Error> {
        let rules = &self.sealing.rules;
        let mut by_prefix = BTreeMap::<String, Vec<&mut LogLine>>::new();
        for entry in entries.iter_mut() {
            if rules.iter().any(|rule| rule.event_type == entry.data.event_type()) {
                by_prefix.entry(entry.stream_prefix().to_owned()).or_default().push(entry);
            }
        }
        for (prefix, entries) in by_prefix {
            let keyring = self.keyring(prefix).await?;
            let seal_all =
                || entries.iter().map(|entry| sealed(rules, entry)).collect::<Result<Vec<_>, _>>();
            let all = keyring.with_keys(seal_all).await??;
            for (entry, (data, applied)) in entries.into_iter().zip(all) {
                entry.data = data;
                applied.into_iter().for_each(|rule| self.counts[rule] += 1);
            }
        }
        Ok(())
    }

    async fn keyring(&mut self, prefix: String) -> Result<Arc<Keyring>, Error> {
        if let Some(keyring) = self.keyrings.get(&prefix) {
            return Ok(Arc::clone(keyring));
        }
        let key_store = self.sealing.key_store.as_ref();
        let keyring =
            Keyring::open(self.target, key_store, Naming::new(&prefix)?, Clock::default()).await?;
        Ok(Arc::clone(self.keyrings.entry(prefix).or_insert(keyring)))
    }
}

/// An event with its values sealed, and the indexes of the rules that have changed it.
fn sealed(rules: &[SealRule], entry: &LogLine) -> Result<(EventData, Vec<usize>), Error> {
    let old = &entry.data;
    let mut payload = old.payload().to_vec();
    let mut applied = Vec::new();
    for (index, rule) in
        rules.iter().enumerate().filter(|(_, rule)| rule.event_type == old.event_type())
    {
        let failed = |cause: &str| {
            Error::invalid(format!(
                "cannot seal `{}` in the event {} of {:?}: {cause}",
                rule.text,
                old.id(),
                entry.stream
            ))
        };
        let Some(json) = rule.apply(&payload).map_err(|cause| failed(&cause))? else { continue };
        if json.get().len() > EVENT_BYTES {
            return Err(failed(&format!("it would have over {EVENT_BYTES} bytes")));
        }
        payload = json.get().into();
        applied.push(index);
    }
    Ok((
        EventData::new(old.id(), old.event_type(), old.timestamp(), &payload, old.metadata()),
        applied,
    ))
}
