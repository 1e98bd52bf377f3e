//! What JSON loses when it is decoded and encoded again.
//!
//! Serde drops a field that a type does not know, and an untagged enum takes the first variant that
//! fits, both without an error. Comparing the two texts shows either.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use serde_json::value::RawValue;

use super::json_tree::{Json, Path};

/// A value that no type reads as it reads anything else.
const NONSENSE: &str = r#"[[{"\u0000":[]}],0.5]"#;
/// Each test of whether fields are read decodes the whole value, so there are at most this many.
const MOST_TESTS: usize = 256;
/// How deep below a renamed field the dropped ones are looked for.
const ALIASED_LEVELS: usize = 8;

/// Decodes JSON as some type, and encodes the result.
pub(crate) type EncodeAgain<'a> = &'a dyn Fn(&[u8]) -> Result<Vec<u8>, String>;

/// Some JSON, and the same after decoding and encoding.
pub(crate) struct RoundTrip<'a> {
    pub(super) first: Json<'a>,
    pub(super) again: Json<'a>,
    pub(super) encode_again: EncodeAgain<'a>,
}

/// A field of the first text that the second lacks, or has with another value.
struct Difference {
    path: Path,
    is_missing: bool,
}

impl<'a> RoundTrip<'a> {
    /// `None` if the texts are equal but for the order of fields and items.
    pub(crate) fn between(
        first: &'a [u8],
        again: &'a [u8],
        encode_again: EncodeAgain<'a>,
    ) -> Result<Option<Self>, String> {
        if first == again {
            return Ok(None);
        }
        let first = Json::parse(first)?;
        let again = Json::parse(again)?;
        Ok((first.digest() != again.digest()).then_some(Self { first, again, encode_again }))
    }

    /// For a value that this program has just encoded: fails if a field does not survive. Fields
    /// at the top whose Rust names are in `skipped` may come back as their defaults.
    pub(crate) fn refuse_loss(&self, skipped: &[&str]) -> Result<(), String> {
        let is_skipped = |difference: &Difference| {
            let members = self.first.members_along(&difference.path);
            let is_it =
                |name: &&str| members.first().is_some_and(|top| is_same_field(name, &top.name));
            skipped.iter().any(is_it)
        };
        let mut differences = self.differences();
        differences.retain(|difference| !is_skipped(difference));
        let missing = differences.iter().find(|difference| difference.is_missing);
        let lost = missing.map(|missing| missing.path.clone());
        match lost.or_else(|| self.ignored_among(differences).into_iter().next()) {
            None => Ok(()),
            Some(path) => Err(format!(
                "it would read back without its field `{}`; give an untagged enum a tag or \
                 `deny_unknown_fields`, and make its serde code read all that it writes",
                self.name_of(&path)
            )),
        }
    }

    /// The names of the fields that hold a value, that decoding ignores, and that this program does
    /// not write either, each once.
    pub(crate) fn dropped_fields(&self) -> Vec<String> {
        let has_value = |path: &&Path| {
            self.first.members_along(path).last().is_some_and(|member| !member.value.is_null())
        };
        let mut missing = self.differences();
        missing.retain(|difference| difference.is_missing);
        let mut ignored = Vec::new();
        // A field or variant that is read under an alias is missing too, and may drop some of its own.
        for _ in 0..ALIASED_LEVELS {
            let mut read: BTreeSet<_> = missing.iter().map(|one| one.path.clone()).collect();
            for path in self.ignored_among(missing) {
                read.remove(&path);
                ignored.push(path);
            }
            let within = read.iter().flat_map(|path| self.first.fields_within(path));
            missing = within.map(|path| Difference { path, is_missing: true }).collect();
        }
        let mut names: Vec<_> =
            ignored.iter().filter(has_value).map(|path| self.name_of(path)).collect();
        names.sort();
        names.dedup();
        names
    }

    /// The fields that decoding ignores. Others may differ too: one that is read under an alias, or
    /// that is left out while it is empty.
    pub(super) fn ignored(&self) -> Vec<Path> {
        self.ignored_among(self.differences())
    }

    /// A field's name, after that of the outermost field which holds it. The steps between are left
    /// out, since they may be a map's keys, and so personal values.
    pub(super) fn name_of(&self, path: &[usize]) -> String {
        let shown = |name: &str| if looks_like_code(name) { name } else { "*" }.to_owned();
        match &self.first.members_along(path)[..] {
            [] => String::new(),
            [only] => shown(&only.name),
            [top, last] => format!("{}.{}", shown(&top.name), shown(&last.name)),
            [top, .., last] => format!("{}.*.{}", shown(&top.name), shown(&last.name)),
        }
    }

    fn differences(&self) -> Vec<Difference> {
        let mut differences = Vec::new();
        compare(&self.first, &self.again, &mut Path::new(), &mut differences);
        differences
    }

    /// Fields of one name are tested together, so that a long list takes one test.
    fn ignored_among(&self, differences: Vec<Difference>) -> Vec<Path> {
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for Difference { path, is_missing } in differences {
            by_name.entry((is_missing, self.name_of(&path))).or_default().push(path);
        }
        let mut groups: Vec<_> = by_name.into_values().collect();
        let all = groups.concat();
        if groups.len() > 1 && self.ignores(&all) {
            return all;
        }
        let mut ignored = Vec::new();
        let mut mixed = Vec::new();
        for _ in 0..MOST_TESTS {
            let Some(mut group) = groups.pop().or_else(|| mixed.pop()) else { break };
            if self.ignores(&group) {
                ignored.append(&mut group);
            } else if group.len() > 1 {
                mixed.push(group.split_off(group.len() / 2));
                mixed.push(group);
            }
        }
        ignored
    }

    /// Whether decoding gives the same with nonsense in these fields. Unlike a hook in the
    /// deserializer, this sees through `flatten` and tagged enums, which serde buffers.
    fn ignores(&self, paths: &[Path]) -> bool {
        let test = || {
            let nonsense = serde_json::from_str::<&RawValue>(NONSENSE).ok()?;
            let mut spoilt = self.first.clone();
            for path in paths {
                spoilt.member_mut(path)?.value = Json::Scalar(nonsense);
            }
            let again = (self.encode_again)(&spoilt.to_bytes().ok()?).ok()?;
            Some(Json::parse(&again).ok()?.digest() == self.again.digest())
        };
        test().unwrap_or(false)
    }
}

/// Whether a stored name is like that of a field or a variant. Any other may be a personal value.
pub(crate) fn looks_like_code(name: &str) -> bool {
    let is_plain = |one: char| one.is_alphanumeric() || "_-$".contains(one);
    name.len() <= 100 && name.chars().all(is_plain) && !name.starts_with(char::is_numeric)
}

/// Whether a field's name in Rust and one in JSON are the same but for case and separators.
pub(crate) fn is_same_field(rust: &str, stored: &str) -> bool {
    let plain = |name: &str| name.replace(['_', '-'], "").to_lowercase();
    plain(rust) == plain(stored)
}

/// Adds the fields within `first` that `again` lacks or changes, and gives whether `first` differs
/// in a way that no field within it accounts for.
fn compare(
    first: &Json<'_>,
    again: &Json<'_>,
    path: &mut Path,
    found: &mut Vec<Difference>,
) -> bool {
    match (first, again) {
        (Json::Object(members), Json::Object(others)) => {
            let others: HashMap<_, _> = others.iter().map(|one| (&one.name, &one.value)).collect();
            for (index, member) in members.iter().enumerate() {
                path.push(index);
                let other = others.get(&member.name);
                if other.is_none_or(|other| compare(&member.value, other, path, found)) {
                    found.push(Difference { path: path.clone(), is_missing: other.is_none() });
                }
                path.pop();
            }
            false
        }
        (Json::Array(items), Json::Array(others)) => {
            let equals = equal_items(items, others);
            let pairs = counterparts(&equals, others.len()).into_iter().enumerate();
            let mut differs = false;
            for (index, counterpart) in pairs.filter(|(index, _)| equals[*index].is_none()) {
                path.push(index);
                differs |=
                    counterpart.is_none_or(|at| compare(&items[index], &others[at], path, found));
                path.pop();
            }
            differs
        }
        _ => first.digest() != again.digest(),
    }
}

/// For each item of a list, the index of what decoding and encoding has made of it among `count`
/// items. A set may have changed its order, so `equals` are paired first, and then the rest in order.
pub(super) fn counterparts(equals: &[Option<usize>], count: usize) -> Vec<Option<usize>> {
    let mut is_free = vec![true; count];
    equals.iter().flatten().for_each(|&index| is_free[index] = false);
    let mut rest = (0..count).filter(|&index| is_free[index]);
    equals.iter().map(|equal| equal.or_else(|| rest.next())).collect()
}

/// For each of `items`, the index of an equal one among `others`, which no other item has.
pub(super) fn equal_items(items: &[Json<'_>], others: &[Json<'_>]) -> Vec<Option<usize>> {
    let digests: Vec<_> = items.iter().map(Json::digest).collect();
    let mut equals = vec![None; items.len()];
    let mut free = HashMap::<u64, Vec<usize>>::default();
    for (index, digest) in others.iter().map(Json::digest).enumerate().rev() {
        // In a list that has not shrunk, an item that is still in its place has not moved.
        if others.len() >= items.len() && digests.get(index) == Some(&digest) {
            equals[index] = Some(index);
        } else {
            free.entry(digest).or_default().push(index);
        }
    }
    for (equal, digest) in equals.iter_mut().zip(digests).filter(|(equal, _)| equal.is_none()) {
        *equal = free.get_mut(&digest).and_then(Vec::pop);
    }
    equals
}
