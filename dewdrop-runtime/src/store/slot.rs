//! Slots: small versioned documents beside the log.

use std::sync::Arc;

/// A slot as it was read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Slot {
    /// The slot's key within its kind.
    pub key: String,
    /// The version that a write must expect in order to replace the slot.
    pub version: SlotVersion,
    /// The slot's content.
    pub data: Vec<u8>,
}

impl Slot {
    /// A slot with these parts.
    pub fn new(key: impl Into<String>, version: SlotVersion, data: Vec<u8>) -> Self {
        Self { key: key.into(), version, data }
    }
}

/// Tells one write of a slot from every other. Versions have no order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlotVersion(u64);

impl SlotVersion {
    /// Unlike a counter, a random version does not repeat when a slot is deleted and made again. It
    /// has 63 bits, to fit the signed integers of SQL.
    pub(crate) fn random() -> Self {
        let (high, low) = crate::random::id().as_u64_pair();
        Self((high ^ low) >> 1)
    }
}

impl From<u64> for SlotVersion {
    fn from(version: u64) -> Self {
        Self(version)
    }
}

impl From<SlotVersion> for u64 {
    fn from(version: SlotVersion) -> Self {
        version.0
    }
}

/// The version that a slot must be at for a change to succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpectedVersion {
    /// The slot may be at any version, or absent.
    Any,
    /// The slot must be absent. A deletion never expects this.
    NoSlot,
    /// The slot must be at this version.
    Exact(SlotVersion),
}

impl ExpectedVersion {
    /// Whether a slot at `actual`, where `None` means absent, is as expected.
    #[must_use]
    pub fn allows(self, actual: Option<SlotVersion>) -> bool {
        self == Self::Any || self == actual.into()
    }
}

impl From<Option<SlotVersion>> for ExpectedVersion {
    fn from(version: Option<SlotVersion>) -> Self {
        version.map_or(Self::NoSlot, Self::Exact)
    }
}

/// A write or a deletion of one slot, to be made together with others.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlotChange {
    /// The slot's kind.
    pub kind: Arc<str>,
    /// The slot's key.
    pub key: String,
    /// The version that the slot must be at.
    pub expected: ExpectedVersion,
    /// The new content; `None` deletes the slot.
    pub data: Option<Vec<u8>>,
}

impl SlotChange {
    /// A write of `data`.
    pub fn write(
        kind: impl Into<Arc<str>>,
        key: impl Into<String>,
        expected: ExpectedVersion,
        data: Vec<u8>,
    ) -> Self {
        Self { kind: kind.into(), key: key.into(), expected, data: Some(data) }
    }

    /// A deletion of the slot at `version`. With `None`, of whatever is there.
    pub fn delete(
        kind: impl Into<Arc<str>>,
        key: impl Into<String>,
        version: Option<SlotVersion>,
    ) -> Self {
        let expected = version.map_or(ExpectedVersion::Any, ExpectedVersion::Exact);
        Self { kind: kind.into(), key: key.into(), expected, data: None }
    }

    pub(crate) fn size(&self) -> usize {
        self.key.len() + self.data.as_ref().map_or(0, Vec::len)
    }
}
