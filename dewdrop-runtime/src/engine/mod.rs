//! One tenant's running components.

pub(crate) mod commands;
pub(crate) mod durable;
#[cfg(feature = "edge")]
pub(crate) mod exposed;
pub(crate) mod handle;
pub(crate) mod life;
pub(crate) mod node;
pub(crate) mod perform;
pub(crate) mod plan;
pub(crate) mod queries;
pub(crate) mod router;
pub(crate) mod stores;
