//! The owner of an idempotency key, so that no caller gets another's receipt.
//!
//! The first caller to use a key on a stream stores it under its plain name, which is where format
//! 1 looks for it. Any other caller stores it under a private name.

use uuid::Uuid;

use crate::store::keys::RESERVED_PREFIX;

/// The metadata key under which the gateway names the user who sent a message.
pub(crate) const CALLER: &str = "caller";

pub(crate) enum KeyOwner {
    /// The program itself. `has_rivals` says that callers from outside can reach the stream too.
    Program { has_rivals: bool },
    /// A caller from outside, by its name.
    #[cfg_attr(not(feature = "edge"), allow(dead_code, reason = "only the gateway has callers"))]
    Outside(String),
}

impl KeyOwner {
    /// The owner's name in a key's record. The program's records have none, as in format 1.
    pub(super) fn name(&self) -> Option<&str> {
        match self {
            Self::Program { .. } => None,
            Self::Outside(name) => Some(name),
        }
    }

    /// Whether the key may be stored under its private name.
    pub(super) fn has_rivals(&self) -> bool {
        !matches!(self, Self::Program { has_rivals: false })
    }

    /// The name for this owner's `key` when another owner has the plain name. No caller can send it
    /// as a key, since its prefix is reserved.
    pub(super) fn private_name(&self, key: &str) -> String {
        let owner_and_key = serde_json::json!([self.name(), key]).to_string();
        let hash = Uuid::new_v5(&Uuid::NAMESPACE_OID, owner_and_key.as_bytes());
        format!("{RESERVED_PREFIX}{CALLER}:{hash}")
    }
}
