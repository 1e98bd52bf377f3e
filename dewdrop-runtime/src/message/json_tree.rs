//! JSON as a tree that can be compared and edited. Unlike `serde_json::Value` it keeps numbers as
//! text and fields in order, so writing it again changes nothing.

use std::borrow::Cow;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::quality::RandomState;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;

/// `serde_json` decodes no deeper than this, so what lies below is kept as text.
const LEVELS: usize = 128;

#[derive(Clone)]
pub(crate) enum Json<'a> {
    Scalar(&'a RawValue),
    Array(Vec<Json<'a>>),
    Object(Vec<Member<'a>>),
}

#[derive(Clone)]
pub(crate) struct Member<'a> {
    pub name: Cow<'a, str>,
    pub value: Json<'a>,
    /// Set for a field that decoding ignores. It does not count in a digest.
    pub is_ignored: bool,
}

/// The index of a member or an item at each level, from the root down.
pub(super) type Path = Vec<usize>;

impl<'a> Json<'a> {
    pub(crate) fn parse(json: &'a [u8]) -> Result<Self, String> {
        let raw = serde_json::from_slice(json).and_then(|raw| Self::of(raw, LEVELS));
        raw.map_err(|cause| cause.to_string())
    }

    fn of(raw: &'a RawValue, levels: usize) -> serde_json::Result<Self> {
        Ok(match raw.get().as_bytes().first() {
            Some(b'{') if levels > 0 => Self::Object(raw.deserialize_map(Members(levels - 1))?),
            Some(b'[') if levels > 0 => {
                let items = Vec::<&RawValue>::deserialize(raw)?.into_iter();
                Self::Array(items.map(|item| Self::of(item, levels - 1)).collect::<Result<_, _>>()?)
            }
            _ => Self::Scalar(raw),
        })
    }

    pub(super) fn to_bytes(&self) -> Result<Vec<u8>, String> {
        serde_json::to_vec(self).map_err(|cause| cause.to_string())
    }

    pub(super) fn is_null(&self) -> bool {
        matches!(self, Self::Scalar(raw) if raw.get() == "null")
    }

    /// A hash that the order of fields and items does not change, since a set has no order.
    pub(crate) fn digest(&self) -> u64 {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        match self {
            Self::Scalar(raw) => HASHER.hash_one(raw.get()),
            Self::Array(items) => {
                HASHER.hash_one(('[', items.iter().map(Self::digest).fold(0, u64::wrapping_add)))
            }
            Self::Object(members) => {
                let read = members.iter().filter(|member| !member.is_ignored);
                let digests = read.map(|one| HASHER.hash_one((&one.name, one.value.digest())));
                HASHER.hash_one(('{', digests.fold(0, u64::wrapping_add)))
            }
        }
    }

    /// The members on the way down `path`, the outermost first.
    pub(super) fn members_along(&self, path: &[usize]) -> Vec<&Member<'a>> {
        let mut members = Vec::new();
        let mut node = Some(self);
        for &index in path {
            node = match node {
                Some(Self::Array(items)) => items.get(index),
                Some(Self::Object(all)) => {
                    members.extend(all.get(index));
                    all.get(index).map(|member| &member.value)
                }
                _ => None,
            };
        }
        members
    }

    /// The paths of the fields of the value at `path`, or of its items if it is a list.
    pub(super) fn fields_within(&self, path: &[usize]) -> Vec<Path> {
        let node = path.iter().try_fold(self, |node, &index| match node {
            Self::Array(items) => items.get(index),
            Self::Object(members) => members.get(index).map(|member| &member.value),
            Self::Scalar(_) => None,
        });
        let below = |count| (0..count).map(|index| [path, &[index]].concat());
        match node {
            Some(Self::Object(members)) => below(members.len()).collect(),
            Some(Self::Array(items)) => {
                below(items.len()).flat_map(|item| self.fields_within(&item)).collect()
            }
            _ => Vec::new(),
        }
    }

    pub(super) fn member_mut(&mut self, path: &[usize]) -> Option<&mut Member<'a>> {
        match (self, path) {
            (Self::Object(members), [last]) => members.get_mut(*last),
            (Self::Object(members), [first, rest @ ..]) => {
                members.get_mut(*first)?.value.member_mut(rest)
            }
            (Self::Array(items), [first, rest @ ..]) => items.get_mut(*first)?.member_mut(rest),
            _ => None,
        }
    }
}

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Scalar(raw) => raw.serialize(to),
            Self::Array(items) => to.collect_seq(items),
            Self::Object(members) => {
                to.collect_map(members.iter().map(|one| (&one.name, &one.value)))
            }
        }
    }
}

/// Reads an object's members, down to this many more levels.
struct Members(usize);

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Visitor<'a> for Members {
    type Value = Vec<Member<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut members = Vec::new();
        while let Some((Name(name), raw)) = map.next_entry()? {
            let value = Json::of(raw, self.0).map_err(serde::de::Error::custom)?;
            members.push(Member { name, value, is_ignored: false });
        }
        Ok(members)
    }
}
