//! SQL read models.

mod calls;
mod commit;
pub(crate) mod inline;
pub(crate) mod model;
