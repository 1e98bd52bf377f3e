//! The contents of a lock file.

use std::collections::{BTreeMap, BTreeSet};

use dewdrop_runtime::__private::schema::{Shape, StoredKind};

pub(super) type Lock = BTreeMap<Key, LockEntry>;

/// Each kind with its word in the file.
pub(super) const KINDS: [(StoredKind, &str); 6] = [
    (StoredKind::Aggregate, "aggregate"),
    (StoredKind::Command, "command"),
    (StoredKind::Event, "event"),
    (StoredKind::Processor, "processor"),
    (StoredKind::ReadModel, "read_model"),
    (StoredKind::Saga, "saga"),
];

/// Where something is stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub kind: StoredKind,
    pub name: String,
    pub context: Option<String>,
    /// Only for a command that shares its name with another.
    pub module: Option<String>,
}

impl Key {
    pub(super) fn kind_word(&self) -> &'static str {
        KINDS.iter().find(|(kind, _)| *kind == self.kind).map_or("", |(_, word)| word)
    }

    /// The word before its shape in the file, if it has a shape.
    pub(super) fn shape_word(&self) -> Option<&'static str> {
        match self.kind {
            StoredKind::Command => Some("fields"),
            StoredKind::Event => Some("version"),
            StoredKind::Saga => Some("state"),
            _ => None,
        }
    }
}

/// What may be stored under one key.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct LockEntry {
    /// It was removed on purpose. The entry stays, so that its name is not reused for other data.
    pub is_retired: bool,
    pub aliases: BTreeSet<String>,
    pub associations: BTreeSet<String>,
    pub deadlines: BTreeSet<String>,
    /// The sample ids whose text in a stream's name is not their JSON.
    pub ids: BTreeSet<String>,
    /// An event's tags. Any change to them is safe, since stored events are indexed again.
    pub tags: BTreeSet<String>,
    /// The stored shapes by version, the current one last. Only events have a version other than 1.
    /// An earlier version has several shapes if events were merged under one name.
    pub shapes: Vec<(u32, Shape)>,
    /// By version, the paths of the fields that its upcaster has never read.
    pub dropped: BTreeSet<(u32, String)>,
}

impl LockEntry {
    pub(super) fn version(&self) -> u32 {
        self.shapes.last().map_or(1, |(version, _)| *version)
    }
}
