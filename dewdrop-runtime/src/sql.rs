//! What the handlers of a SQL read model borrow, and the drivers that those dereference to.

#[cfg(feature = "sqlite")]
#[doc(no_inline)]
pub use rusqlite;
#[cfg(feature = "postgres")]
#[doc(no_inline)]
pub use tokio_postgres;

#[cfg(feature = "postgres")]
pub use crate::store::postgres::session::{PostgresConnection, PostgresTransaction};
#[cfg(feature = "sqlite")]
pub use crate::store::sqlite::session::{SqliteConnection, SqliteTransaction};
