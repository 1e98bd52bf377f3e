//! Compares states as JSON: what an event has changed, and which parts come from personal values.

use foldhash::{HashMap, HashSet};
use serde::Serialize;
use serde_json::{Value, json};

use crate::message::json_tree::{Json, Member};

/// The one field of the object that stands for a hidden part.
const HIDDEN: &str = "$hidden";
/// A changed value is cut to this size.
const VALUE_BYTES: usize = 4 << 10;
/// The most pairs of items that are compared in one list.
const COMPARED_PAIRS: usize = 1 << 18;

/// The hidden parts that have been met, by digest. Equal parts get equal numbers, so a change to one
/// shows though its value does not.
#[derive(Default)]
pub(super) struct Hidden(HashMap<u64, usize>);

impl Hidden {
    /// The JSON of `real`, with a stand-in wherever it differs from `blind`, which is the same state
    /// built with every personal value erased. So a plain copy that a handler has made is hidden too.
    pub(super) fn mask(&mut self, real: &Json<'_>, blind: Option<&Json<'_>>) -> String {
        match (real, blind) {
            // Order does not count, since two hash sets of the same items differ in theirs.
            (_, Some(blind)) if real.digest() == blind.digest() => text_of(real),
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

/// With neither `before` nor `after`, the items of the list at `path` have changed places.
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
            (Some(Json::Array(old)), Some(Json::Array(new))) => self.compare_items(old, new),
            _ if before.map(Json::digest) == after.map(Json::digest) => {}
            _ => self.note(before, after),
        }
    }

    fn compare_at(&mut self, step: Value, before: Option<&Json<'_>>, after: Option<&Json<'_>>) {
        self.path.push(step);
        self.compare(before, after);
        self.path.pop();
    }

    /// Matches items by content, so that taking one from the front is one change. Items that have only
    /// moved, as a hash set's do when it grows, are one change together.
    fn compare_items(&mut self, old: &[Json<'_>], new: &[Json<'_>]) {
        let [old_digests, new_digests] =
            [old, new].map(|items| items.iter().map(Json::digest).collect::<Vec<_>>());
        let mut gaps = Vec::new();
        let mut start = (0, 0);
        for (at, to) in
            common_items(&old_digests, &new_digests).into_iter().chain([(old.len(), new.len())])
        {
            gaps.push((start.0..at, start.1..to));
            // A digest ignores order, so a list within the item may still have changed.
            self.compare_at(to.into(), old.get(at), new.get(to));
            start = (at + 1, to + 1);
        }
        let mut left = HashMap::<u64, Vec<usize>>::default();
        for at in gaps.iter().flat_map(|(removed, _)| removed.clone()) {
            left.entry(old_digests[at]).or_default().push(at);
        }
        let arrivals = gaps.iter().flat_map(|(_, added)| added.clone());
        let (moved_from, moved_to): (HashSet<_>, HashSet<_>) =
            arrivals.filter_map(|to| Some((left.get_mut(&new_digests[to])?.pop()?, to))).unzip();
        for (removed, added) in gaps {
            let removed: Vec<_> = removed.filter(|at| !moved_from.contains(at)).collect();
            let added: Vec<_> = added.filter(|to| !moved_to.contains(to)).collect();
            if removed.len() == added.len() {
                let pairs = removed.into_iter().zip(added);
                pairs.for_each(|(at, to)| self.compare_at(to.into(), old.get(at), new.get(to)));
            } else {
                removed.into_iter().for_each(|at| self.compare_at(at.into(), old.get(at), None));
                added.into_iter().for_each(|to| self.compare_at(to.into(), None, new.get(to)));
            }
        }
        if !moved_to.is_empty() {
            self.note(None, None);
        }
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

/// The indexes in `old` and in `new` of a longest sequence of items that both have. If long lists differ
/// in too many places, it has only their equal starts and ends.
fn common_items(old: &[u64], new: &[u64]) -> Vec<(usize, usize)> {
    let start = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let ends = old[start..].iter().rev().zip(new[start..].iter().rev());
    let end = ends.take_while(|(a, b)| a == b).count();
    let (old_end, new_end) = (old.len() - end, new.len() - end);
    let mut common: Vec<_> = (0..start).zip(0..start).collect();
    let (rows, columns) = (&old[start..old_end], &new[start..new_end]);
    if rows.len().saturating_mul(columns.len()) <= COMPARED_PAIRS {
        // The length of the longest common sequence from each pair of indexes on.
        let mut lengths = vec![vec![0_u32; columns.len() + 1]; rows.len() + 1];
        for (at, row) in rows.iter().enumerate().rev() {
            for (to, column) in columns.iter().enumerate().rev() {
                let skipping = lengths[at + 1][to].max(lengths[at][to + 1]);
                lengths[at][to] =
                    if row == column { lengths[at + 1][to + 1] + 1 } else { skipping };
            }
        }
        let (mut at, mut to) = (0, 0);
        while at < rows.len() && to < columns.len() {
            if rows[at] == columns[to] {
                common.push((start + at, start + to));
                (at, to) = (at + 1, to + 1);
            } else if lengths[at + 1][to] >= lengths[at][to + 1] {
                at += 1;
            } else {
                to += 1;
            }
        }
    }
    common.extend((old_end..old.len()).zip(new_end..));
    common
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
