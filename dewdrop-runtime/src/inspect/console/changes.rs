//! Compares states as JSON: what an event has changed, and which parts come from personal values.

use foldhash::HashMap;
use serde::Serialize;
use serde_json::{Value, json};

use crate::message::json_tree::{Json, Member};

/// The one field of the object that stands for a hidden part.
const HIDDEN: &str = "$hidden";
/// A changed value is cut to this size.
const VALUE_BYTES: usize = 4 << 10;

/// The hidden parts that have been met, by digest. Equal parts get equal numbers, so a change to one
/// shows though its value does not.
#[derive(Default)]
pub(super) struct Hidden(HashMap<u64, usize>);

impl Hidden {
    /// The JSON of `real`, with a stand-in wherever it differs from `blind`, which is the same state
    /// built with every personal value erased. So a plain copy that a handler has made is hidden too.
    pub(super) fn mask(&mut self, real: &Json<'_>, blind: Option<&Json<'_>>) -> String {
        match (real, blind) {
            (_, Some(blind)) if real.digest() == blind.digest() => text_of(blind),
            (Json::Array(items), Some(Json::Array(others))) if items.len() == others.len() => {
                let items =
                    items.iter().zip(others).map(|(one, other)| self.mask(one, Some(other)));
                format!("[{}]", items.collect::<Vec<_>>().join(","))
            }
            (Json::Object(members), Some(Json::Object(others)))
                if let others = by_name(others)
                    && members.len() == others.len()
                    && members.iter().all(|member| others.contains_key(&*member.name)) =>
            {
                let members = members.iter().map(|Member { name, value, .. }| {
                    format!("{}:{}", json!(name), self.mask(value, others.get(&**name).copied()))
                });
                format!("{{{}}}", members.collect::<Vec<_>>().join(","))
            }
            _ => {
                let next = self.0.len();
                json!({ HIDDEN: self.0.entry(real.digest()).or_insert(next) }).to_string()
            }
        }
    }
}

#[derive(Serialize)]
struct Change {
    /// Field names and indexes. The index of a removed item is the one that it had.
    path: Vec<Value>,
    before: Option<String>,
    after: Option<String>,
}

/// The first changes between two states, and how many there are.
#[derive(Serialize)]
pub(super) struct Changes {
    items: Vec<Change>,
    count: usize,
    #[serde(skip)]
    limit: usize,
    #[serde(skip)]
    path: Vec<Value>,
}

impl Changes {
    pub(super) fn between(before: &str, after: &str, limit: usize) -> Result<Self, String> {
        let mut changes = Self { items: Vec::new(), count: 0, limit, path: Vec::new() };
        if before != after {
            let [before, after] = [before, after].map(|json| Json::parse(json.as_bytes()));
            changes.compare(Some(&before?), Some(&after?));
        }
        Ok(changes)
    }

    fn compare(&mut self, before: Option<&Json<'_>>, after: Option<&Json<'_>>) {
        match (before, after) {
            (Some(Json::Scalar(old)), Some(Json::Scalar(new))) if old.get() == new.get() => {}
            (Some(Json::Object(old)), Some(Json::Object(new)))
                if !is_hidden(old) && !is_hidden(new) =>
            {
                let (old_by_name, new_by_name) = (by_name(old), by_name(new));
                for Member { name, value, .. } in new {
                    self.compare_at(json!(name), old_by_name.get(&**name).copied(), Some(value));
                }
                for gone in old.iter().filter(|member| !new_by_name.contains_key(&*member.name)) {
                    self.compare_at(json!(gone.name), Some(&gone.value), None);
                }
            }
            (Some(Json::Array(old)), Some(Json::Array(new))) => {
                if !self.compare_items(old, new) {
                    self.note(before, after);
                }
            }
            _ if before.map(Json::digest) == after.map(Json::digest) => {}
            _ => self.note(before, after),
        }
    }

    fn compare_at(&mut self, step: Value, before: Option<&Json<'_>>, after: Option<&Json<'_>>) {
        self.path.push(step);
        self.compare(before, after);
        self.path.pop();
    }

    /// Matches items by content, so that taking one from the front is one change. Gives `false` if
    /// the items are the same, in another order.
    fn compare_items(&mut self, old: &[Json<'_>], new: &[Json<'_>]) -> bool {
        let mut unmatched = HashMap::<u64, Vec<usize>>::default();
        for (index, item) in old.iter().enumerate().rev() {
            unmatched.entry(item.digest()).or_default().push(index);
        }
        let mut added = Vec::new();
        let mut is_in_order = true;
        for (index, item) in new.iter().enumerate() {
            let Some(own) = unmatched.get_mut(&item.digest()).and_then(Vec::pop) else {
                added.push(index);
                continue;
            };
            is_in_order &= own == index;
            // A digest ignores order, so a list within the item may still have changed.
            self.compare_at(index.into(), old.get(own), Some(item));
        }
        let mut removed: Vec<_> = unmatched.into_values().flatten().collect();
        removed.sort_unstable();
        if added == removed {
            added.iter().for_each(|&at| self.compare_at(at.into(), old.get(at), new.get(at)));
        } else {
            removed.iter().for_each(|&at| self.compare_at(at.into(), old.get(at), None));
            added.iter().for_each(|&at| self.compare_at(at.into(), None, new.get(at)));
        }
        is_in_order || !added.is_empty() || !removed.is_empty()
    }

    fn note(&mut self, before: Option<&Json<'_>>, after: Option<&Json<'_>>) {
        self.count += 1;
        if self.items.len() < self.limit {
            let cut = |json: &Json<'_>| {
                let text = text_of(json);
                text[..text.floor_char_boundary(VALUE_BYTES)].to_owned()
            };
            let path = self.path.clone();
            self.items.push(Change { path, before: before.map(cut), after: after.map(cut) });
        }
    }
}

fn is_hidden(members: &[Member<'_>]) -> bool {
    matches!(members, [only] if only.name == HIDDEN)
}

fn by_name<'a, 'j>(members: &'a [Member<'j>]) -> HashMap<&'a str, &'a Json<'j>> {
    members.iter().map(|member| (&*member.name, &member.value)).collect()
}

fn text_of(json: &Json<'_>) -> String {
    // A tree that was parsed from JSON can always be written.
    serde_json::to_string(json).unwrap_or_default()
}
