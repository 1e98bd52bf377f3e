//! SQL read models: processors whose handlers write rows.
//!
//! Invariant: a handler's statements commit in one transaction with the checkpoint, so each event
//! changes the rows exactly once.
//!
//! [`model`] runs the handlers through [`calls`], and [`commit`] has the transactions around them.
//! An [`inline`] model runs inside the transaction that stores its events.

mod calls;
mod commit;
pub(crate) mod inline;
pub(crate) mod model;
