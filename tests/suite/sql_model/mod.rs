//! SQL read models.

pub mod inline_errors;
mod shared_commits;
pub mod tables;
pub mod transactions;
