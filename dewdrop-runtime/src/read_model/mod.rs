//! Read models in memory: state that follows the feed and answers queries.
//!
//! Invariant: a query sees every event that this node had acknowledged when the query began, and
//! never an event or a command that is applied only in part.
//!
//! A query goes from [`model`] to an [`instance`], which waits until its [`projection`] task has
//! applied enough of the log.

pub(crate) mod cache;
pub(crate) mod definition;
mod instance;
pub(crate) mod join;
mod keyed;
mod lock;
pub(crate) mod model;
mod projection;
pub(crate) mod route;
mod state;
mod streams;
