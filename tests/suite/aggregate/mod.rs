//! Commands, from their callers to their events.

pub mod commands;
pub mod contention;
pub mod entities;
pub mod history;
mod idempotency;
pub mod snapshots;
