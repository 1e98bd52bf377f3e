//! SQL read models.

pub mod tables;
pub mod transactions;
