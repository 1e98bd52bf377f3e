//! Read models in memory, and subscriptions.

pub mod caches;
pub mod freshness;
pub mod streams;
pub mod subscriptions;
