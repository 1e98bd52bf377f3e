//! The cell: commands for one id queue up, are decided in turn and are stored together.
//!
//! Invariant: no command is answered before the events that its answer rests on are stored, and
//! every append of a cell expects the revision that its state was built from.
//!
//! A command goes from [`cells`] (queues and cache) to [`cell`] (load, retry), which loads through
//! [`repository`] and shares a contended aggregate through [`turns`]. A [`round`] decides it, and
//! its [`batch`] stores it.

mod batch;
mod cell;
pub(crate) mod cells;
pub(crate) mod definition;
pub(crate) mod entity;
pub(crate) mod history;
pub(crate) mod repository;
mod round;
pub(crate) mod snapshot;
pub(crate) mod staleness;
pub(crate) mod turns;

pub(crate) use self::cells::{CachedState, Cells};
pub(crate) use self::definition::{Aggregate, AggregateDefinition};
pub(crate) use self::repository::{Repository, State, UpTo};
