//! Tenants and bounded contexts.

pub mod contexts;
pub mod tenants;
