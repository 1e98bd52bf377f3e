//! Sagas: a processor whose sequences are slots, each holding state, deadlines and unsent effects.
//!
//! Invariant: a [`step`] changes one [`record`] in a single compare-and-swap, so a handler's
//! changes and what it sends are stored together or not at all. Associations and timers are written
//! first, and are only hints: the record decides.
//!
//! [`consumer`] finds the records that an event or a deadline is for.

pub(crate) mod consumer;
pub(crate) mod context;
pub(crate) mod definition;
mod lookups;
pub(crate) mod record;
mod step;
