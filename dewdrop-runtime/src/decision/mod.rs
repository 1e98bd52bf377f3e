//! Decisions: commands that are checked against the events with some tags, or against several
//! aggregates.
//!
//! Invariant: no command is answered before the store has checked, under the log's lock, that no
//! event which its models would fold has come since they were read. So a cached model may be stale,
//! and nothing in this folder has to keep other writers out.
//!
//! The [`decider`] queues a [`request`] in [`lanes`], behind any that has one of its models. A
//! [`round`] takes the models out of the cache as [`held`] ones, has [`reading`] bring them up to
//! date, makes each [`call`], and stores a [`batch`]. The [`indexer`] adds the tags that writers
//! have left out.

mod batch;
mod call;
pub(crate) mod decider;
mod destination;
mod held;
pub(crate) mod indexer;
pub(crate) mod kind;
mod lanes;
mod reading;
mod request;
mod round;

pub(crate) use self::decider::Decider;
pub(crate) use self::kind::ModelHandlers;
