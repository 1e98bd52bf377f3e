//! Each store, and what happens when one fails.

pub mod durability;
pub mod format_1;
#[cfg(feature = "eventstore")]
pub mod kurrent;
#[cfg(feature = "postgres")]
pub mod postgres_only;
pub mod restores;
pub mod sqlite;
pub mod sqlite_files;
mod sqlite_leases;

async fn conforms(backend: crate::support::Backend) {
    dewdrop_testkit::conformance::check(backend.open().await).await;
}

on_every_store!(conforms);
