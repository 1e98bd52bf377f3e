//! What surrounds every handler.

mod errors;
pub mod interceptors;
mod parameters;
pub mod waiting;
