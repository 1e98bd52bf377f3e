//! Read models in memory: state that follows the feed and answers queries.
//!
//! Invariant: a query sees every event that this node had acknowledged when the query began, and
//! never an event or a command that is applied only in part.
//!
//! A query goes from [`model`] to an [`instance`], which waits until its [`projection`] task has
//! applied enough of the log. [`route`] and [`routing`] say which entries of a cache an event
//! reaches, here and in a stored view.

pub(crate) mod cache;
pub(crate) mod definition;
mod instance;
pub(crate) mod join;
pub(crate) mod key_field;
mod keyed;
mod lock;
pub(crate) mod model;
mod projection;
pub(crate) mod route;
pub(crate) mod routing;
pub(crate) mod row;
mod running;
pub(crate) mod state;
mod streams;
