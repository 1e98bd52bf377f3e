//! Which components an application has.

pub mod discovery;
pub mod warnings;
