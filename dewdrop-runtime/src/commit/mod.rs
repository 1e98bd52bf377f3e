//! What aggregates and decisions share: a command, its place in a queue, its idempotency key, the
//! append of its events, and its outcome.
//!
//! Invariant: an append is stored at most once, and is reported as failed only if it never will be
//! stored.

pub(crate) mod append;
#[cfg_attr(not(feature = "edge"), allow(dead_code, reason = "for the gateway"))]
pub(crate) mod backlog;
pub(crate) mod command;
pub(crate) mod command_list;
pub(crate) mod decided;
mod fingerprint;
pub(crate) mod idempotency;
pub(crate) mod job;
pub(crate) mod key_owner;
pub(crate) mod outcome;

pub(crate) use self::command::{AnyCommand, Command, CommandHandler, CommandType};
pub(crate) use self::idempotency::{IdempotencyKey, ReplyFormat};
pub(crate) use self::job::{Answer, Job};
pub(crate) use self::outcome::{CommandError, Committed, Receipt};
