//! Slots: small versioned documents beside the log.

/// A slot as it was read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Slot {
    /// Its key within its kind.
    pub key: String,
    /// What a write must expect in order to replace it.
    pub version: SlotVersion,
    /// Its content.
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
    /// Unlike a counter, this does not repeat when a slot is deleted and made again.
    /// It fits the signed integers of SQL.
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
