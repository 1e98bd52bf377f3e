//! SQL read models.

mod shared_commits;
pub mod tables;
pub mod transactions;
