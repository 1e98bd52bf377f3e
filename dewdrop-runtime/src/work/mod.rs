//! Work that is stored until a processor does it: what handlers send, and timers.

pub(crate) mod effect;
pub(crate) mod follow_up;
pub(crate) mod item;
pub(crate) mod timers;
