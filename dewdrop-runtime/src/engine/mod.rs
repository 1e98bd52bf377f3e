//! One tenant's running components.

pub(crate) mod durable;
pub(crate) mod life;
pub(crate) mod node;
pub(crate) mod perform;
pub(crate) mod plan;
