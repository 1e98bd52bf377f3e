//! Work that is stored until a processor does it: what handlers send, and timers.

pub(crate) mod effect;
pub(crate) mod follow_up;
pub(crate) mod item;
pub(crate) mod timers;

pub(crate) use self::effect::{Action, Effect, Rejection, ScheduleToken, SentCommand};
pub(crate) use self::item::{Blob, Item, Work};
pub(crate) use self::timers::{Timer, Timers};
