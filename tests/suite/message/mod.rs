//! Events in their stored form.

pub mod evolution;
pub mod stored_values;
