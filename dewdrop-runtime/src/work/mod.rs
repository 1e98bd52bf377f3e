//! The stored forms of what a processor does later: [`effect`]s that handlers have sent,
//! [`timers`], and a command's [`follow_up`]s.
//!
//! Invariant: an effect has its id before it is stored, and that id is its idempotency key. So
//! delivering an effect again after a crash changes nothing.

pub(crate) mod effect;
pub(crate) mod follow_up;
pub(crate) mod item;
pub(crate) mod timers;

pub(crate) use self::effect::{Action, Effect, Rejection, ScheduleToken, SentCommand};
pub(crate) use self::item::{Blob, Item, Place, Routing, Work};
pub(crate) use self::timers::{Timer, Timers};
