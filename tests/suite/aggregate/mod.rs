//! Commands, from their callers to their events.

pub mod commands;
pub mod contention;
pub mod entities;
pub mod idempotency;
pub mod snapshots;
