//! What users call: the [`builder`], [`start`]-up, the `Dewdrop` handle, and the futures and
//! streams that its calls return.
//!
//! Invariant: every call finds its engine through [`tenant_access`], so a handle that is confined
//! to a tenant reaches no other.

pub(crate) mod answers;
pub(crate) mod builder;
mod call;
pub(crate) mod command_call;
pub(crate) mod dewdrop;
#[cfg(feature = "personal")]
pub(crate) mod erasure;
pub(crate) mod history;
pub(crate) mod processor;
pub(crate) mod query_call;
mod ready;
pub(crate) mod sending;
pub(crate) mod start;
pub(crate) mod streams;
pub(crate) mod subscription;
pub(crate) mod tenant_access;
mod tenants;
