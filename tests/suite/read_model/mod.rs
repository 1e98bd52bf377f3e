//! Read models in memory, and subscriptions.

pub mod caches;
pub mod freshness;
mod lag;
pub mod streams;
pub mod subscriptions;
mod whole_commands;
