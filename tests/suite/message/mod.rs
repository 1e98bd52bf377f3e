//! Events in their stored form.

mod conditional;
pub mod evolution;
mod lost_fields;
pub mod stored_values;
pub mod values;
