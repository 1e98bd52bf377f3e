//! What surrounds every handler.

pub mod interceptors;
pub mod waiting;
