//! Personal values, and their erasure.

pub mod clinic;
mod everywhere;
mod failures;
mod fixture;
pub mod members;
mod races;
pub mod raw;
mod searches;
mod sql;
mod tenants;
mod values;
mod views;
