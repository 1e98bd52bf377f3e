//! What the handlers of a SQL read model borrow, and the drivers that those dereference to.

#[cfg(feature = "sqlite")]
#[doc(no_inline)]
pub use dewdrop_runtime::sql::rusqlite;
#[cfg(feature = "postgres")]
#[doc(no_inline)]
pub use dewdrop_runtime::sql::tokio_postgres;
#[cfg(feature = "postgres")]
pub use dewdrop_runtime::sql::{PostgresConnection, PostgresTransaction};
#[cfg(feature = "sqlite")]
pub use dewdrop_runtime::sql::{SqliteConnection, SqliteTransaction};
