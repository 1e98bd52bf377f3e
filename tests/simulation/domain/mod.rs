//! The bank that the nodes run. No handler guards against a repeat, so each one shows in the log.

pub mod account;
pub mod audit;
pub mod journal;
pub mod transfer;
pub mod view;
