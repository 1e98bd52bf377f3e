//! Slots: small versioned documents beside the log.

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
