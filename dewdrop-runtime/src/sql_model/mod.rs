//! SQL read models.

pub(crate) mod inline;
pub(crate) mod table;
