//! Stored views: read models whose keyed caches are tables in the store.
//!
//! Invariant: rows commit in one transaction with the checkpoint, and only between commands. So each
//! event counts once, and no query sees half a command.
//!
//! A view's [`model`] is a processor, which applies events in a [`window`]. Handlers use a
//! [`table`], whose calls go over a [`link`] to that window or to a query's [`reading`]. [`query`]
//! turns a [`find`] into reads of the store's tables, as [`layout`] has them. Each [`generation`] of
//! the view's source has tables of its own.

pub(crate) mod column;
pub(crate) mod find;
pub(crate) mod generation;
mod layout;
mod link;
pub(crate) mod model;
mod personal;
mod query;
mod reading;
mod recent_rows;
pub(crate) mod sum;
pub(crate) mod table;
mod upkeep;
mod window;
