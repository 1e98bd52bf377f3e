//! The public handles and calls.

pub(crate) mod answers;
pub(crate) mod builder;
pub(crate) mod call;
pub(crate) mod command_call;
pub(crate) mod dewdrop;
pub(crate) mod direct;
pub(crate) mod processor;
pub(crate) mod query_call;
pub(crate) mod scope;
pub(crate) mod sending;
pub(crate) mod start;
pub(crate) mod subscription;
pub(crate) mod tenants;
