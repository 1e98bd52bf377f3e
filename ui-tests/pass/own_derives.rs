//! Derives and serde attributes that the user writes.

use std::fmt;

use dewdrop::prelude::*;
use serde::{Deserialize, Serialize};

/// Derives everything itself, and has its own field naming.
#[event]
#[derive(Clone, Copy, std::fmt::Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub struct Counted {
    item_count: u8,
}

/// Derives half of serde itself.
#[event]
#[serde(default)]
#[derive(Default, serde::Serialize)]
pub struct Halved {
    half: u8,
}

/// Keeps its secret out of logs.
#[command(skip_derive(Debug))]
pub struct SetPassword {
    #[aggregate_id]
    user_id: u64,
    password: String,
}

impl fmt::Debug for SetPassword {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SetPassword")
    }
}

/// An entity that cannot be stored, in an aggregate that is not snapshotted.
#[entity(skip_derive(Serialize, Deserialize))]
#[derive(Debug)]
pub struct Session {
    #[entity_id]
    id: u8,
    /// Has no serde.
    pub started: std::time::Instant,
}
