//! The application: finds the components, wires them to a store, and takes calls.

pub(crate) mod builder;
mod call;
pub(crate) mod command_call;
pub(crate) mod dewdrop;
pub(crate) mod direct;
mod discovery;
mod durable;
#[cfg(feature = "edge")]
pub mod edge;
mod gauges;
pub(crate) mod harness;
mod life;
mod node;
mod oversights;
mod perform;
mod plan;
pub(crate) mod processor;

pub(crate) mod query_call;
pub(crate) mod registry;
pub(crate) mod scope;
mod sending;
mod start;
pub(crate) mod subscription;
mod tenants;
