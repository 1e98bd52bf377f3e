//! The cell: commands for one id queue up, are decided in turn and are stored together.
//!
//! Invariant: no command is answered before the events that its answer rests on are stored, and
//! every append of a cell expects the revision that its state was built from.
//!
//! A command goes from [`cells`] (queues and cache) to [`cell`] (load, retry), which loads through
//! [`repository`] and shares a contended aggregate through [`turns`]. A [`round`] decides it, answers
//! a repeated key through [`idempotency`], and stores through [`append`].

pub(crate) mod append;
#[cfg_attr(not(feature = "edge"), allow(dead_code, reason = "for the gateway"))]
pub(crate) mod backlog;
pub(crate) mod batch;
mod cell;
pub(crate) mod cells;
pub(crate) mod command;
pub(crate) mod command_list;
pub(crate) mod definition;
pub(crate) mod entity;
mod fingerprint;
pub(crate) mod history;
pub(crate) mod idempotency;
pub(crate) mod job;
pub(crate) mod key_owner;
pub(crate) mod outcome;
pub(crate) mod repository;
mod round;
pub(crate) mod snapshot;
mod staleness;
mod turns;

pub(crate) use self::cells::{CachedState, Cells};
pub(crate) use self::command::{AnyCommand, Command, CommandHandler, CommandType};
pub(crate) use self::definition::{Aggregate, AggregateDefinition};
pub(crate) use self::idempotency::{IdempotencyKey, ReplyFormat};
pub(crate) use self::job::{Answer, Job};
pub(crate) use self::outcome::{CommandError, Committed, Receipt};
pub(crate) use self::repository::{Repository, State, UpTo};
