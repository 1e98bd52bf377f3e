//! What surrounds every handler.

mod errors;
pub mod interceptors;
mod parameters;
mod passed_on;
pub mod waiting;
