//! The public handles and calls.

pub(crate) mod answers;
pub(crate) mod builder;
mod call;
pub(crate) mod command_call;
pub(crate) mod dewdrop;
pub(crate) mod processor;
pub(crate) mod query_call;
pub(crate) mod sending;
pub(crate) mod start;
pub(crate) mod streams;
pub(crate) mod subscription;
pub(crate) mod tenant_access;
mod tenants;
