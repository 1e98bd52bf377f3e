//! SQL read models: processors whose handlers write rows.
//!
//! Invariant: a handler's statements commit in one transaction with the checkpoint, so each event
//! changes the rows exactly once.
//!
//! [`model`] runs the handlers through [`calls`], and [`commit`] and [`reset`] have the transactions
//! around them. An [`inline`] model runs inside the transaction that stores its events, and
//! [`catch_up`] gives it those that other programs store. [`retry`] has its dead letters.

mod calls;
mod catch_up;
mod commit;
pub(crate) mod inline;
pub(crate) mod model;
mod refusal;
mod reset;
mod retry;
