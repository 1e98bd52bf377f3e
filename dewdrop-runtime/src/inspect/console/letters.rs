//! A processor's dead letters, in order and grouped by cause.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::iso;
use super::sagas::described;
use crate::edge::Edge;
use crate::error::Error;
use crate::message::Position;
use crate::message::fields::hash;
use crate::processor::{DeadLetter, Runner};
use crate::work::Item;

/// Two errors have the same cause if this much of each is the same, apart from ids and numbers.
const CAUSE_BYTES: usize = 400;
/// The causes that are counted. Those that are met later are left out.
const COUNTED_CAUSES: usize = 1000;
const LISTED_CAUSES: usize = 10;

/// A dead letter that has not been read whole yet.
pub struct ParkedLetter {
    runner: Arc<Runner>,
    /// The letter's id, as text.
    pub id: String,
    /// What letters share whose errors differ only in their numbers and ids.
    pub cause: String,
    /// See [`DeadLetter::sequence`].
    pub sequence: String,
    /// Whether it holds up no other letter of its sequence.
    pub is_aside: bool,
    /// Whether it has failed, and does not only wait behind another.
    pub has_failed: bool,
}

impl ParkedLetter {
    /// Reads the dead letter, or gives `None` if it has been removed meanwhile. With it comes what
    /// its event does not say. Personal values stay sealed.
    pub async fn read(&self) -> Result<Option<(DeadLetter, Value)>, Error> {
        let Some(stored) = self.runner.letters.read(&self.id).await? else { return Ok(None) };
        let mut letter = DeadLetter(stored.value);
        letter.0.work.bind(&self.runner.source.catalog);
        let effects = if let Item::Effects(all) = &letter.0.work.item { &all[..] } else { &[] };
        let details = json!({
            "name": letter.event_type(),
            "cause": self.cause,
            "context": self.runner.context,
            "retryAt": letter.retry_at().map(iso),
            "effects": described(effects.iter()),
        });
        Ok(Some((letter, details)))
    }
}

/// All dead letters of a processor.
pub struct Letters {
    /// In the order in which they would run.
    pub all: Vec<ParkedLetter>,
    /// The commonest causes, each with its `id`, its `count` and one `error`.
    pub causes: Value,
}

/// The few fields of a stored letter that order and group it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Outline<'a> {
    work: WorkOutline,
    order: u64,
    attempts: u32,
    is_aside: bool,
    #[serde(borrow)]
    error: Cow<'a, str>,
}

#[derive(Deserialize)]
struct WorkOutline {
    sequence: String,
    position: Position,
}

/// A name that errors share if they differ only in their numbers and ids.
fn cause_id(error: &str) -> String {
    let start = &error.as_bytes()[..error.len().min(2 * CAUSE_BYTES)];
    let mut pattern = Vec::with_capacity(start.len());
    let (mut word_start, mut has_digit) = (0, false);
    for &byte in start.iter().chain(b" ") {
        if byte.is_ascii_alphanumeric() || byte == b'-' {
            has_digit |= byte.is_ascii_digit();
            pattern.push(byte);
            continue;
        }
        if std::mem::take(&mut has_digit) {
            pattern.truncate(word_start);
        }
        pattern.push(byte);
        word_start = pattern.len();
    }
    format!("{:016x}", hash(&pattern[..pattern.len().min(CAUSE_BYTES)]))
}

impl Edge {
    /// Lists a processor's dead letters without keeping their content, which may be large.
    pub async fn dead_letters(&self, processor: &str) -> Result<Letters, Error> {
        let mut all = Vec::new();
        let mut causes = HashMap::<String, (bool, usize, String)>::default();
        for runner in &self.group_named(processor)?.runners {
            let mut own = Vec::new();
            let mut listing = runner.letters.list("");
            while let Some(slot) = listing.next_undecoded().await? {
                let Outline { work, order, error, attempts, is_aside } =
                    runner.letters.decode_part(&slot)?;
                let cause = cause_id(&error);
                if let Some((_, count, _)) = causes.get_mut(&cause) {
                    *count += 1;
                } else if causes.len() < COUNTED_CAUSES {
                    causes.insert(cause.clone(), (attempts > 0, 1, error.into_owned()));
                }
                let runner = Arc::clone(runner);
                let letter = ParkedLetter {
                    runner,
                    id: slot.key,
                    cause,
                    sequence: work.sequence,
                    is_aside,
                    has_failed: attempts > 0,
                };
                own.push(((work.position, order), letter));
            }
            own.sort_by_key(|(place, _)| *place);
            all.extend(own.into_iter().map(|(_, letter)| letter));
        }
        let mut causes: Vec<_> = causes.into_iter().collect();
        // Letters that only wait behind others explain nothing, however many they are.
        causes.sort_by_cached_key(|(id, (has_failed, count, _))| {
            (Reverse((*has_failed, *count)), id.clone())
        });
        let listed = causes.into_iter().take(LISTED_CAUSES);
        let causes = listed
            .map(|(id, (_, count, error))| json!({ "id": id, "count": count, "error": error }));
        Ok(Letters { all, causes: causes.collect() })
    }
}
