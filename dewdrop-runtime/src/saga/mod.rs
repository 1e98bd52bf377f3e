//! Sagas: a processor whose sequences are slots, each holding state, deadlines and unsent commands.
//!
//! [`consumer`] finds the [`record`]s that an event belongs to, and a [`step`] changes one of them
//! in a single compare-and-swap. Associations and timers are written first, and are only hints.

pub(crate) mod consumer;
pub(crate) mod context;
pub(crate) mod definition;
mod lookups;
pub(crate) mod record;
mod step;
