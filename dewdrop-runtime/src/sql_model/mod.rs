//! SQL read models.

mod calls;
pub(crate) mod commit;
pub(crate) mod inline;
pub(crate) mod model;
