//! The application: finds the components, wires them to a store, and takes calls.

pub(crate) mod builder;
mod call;
pub(crate) mod command_call;
pub(crate) mod dewdrop;
pub(crate) mod direct;
mod discovery;
pub(crate) mod harness;
mod node;
pub(crate) mod query_call;
pub(crate) mod registry;
pub(crate) mod subscription;
