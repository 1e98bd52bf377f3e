//! The behaviour of Dewdrop through its public API, in one binary. Each module scans only itself
//! and the bank.

#[macro_use]
mod support;

mod bank;
mod caches;
#[cfg(any(feature = "eventstore", feature = "postgres"))]
mod certificates;
mod commands;
mod contention;
mod discovery;
mod durability;
mod entities;
mod evolution;
mod fixture;
mod idempotency;
mod interceptors;
#[cfg(feature = "eventstore")]
mod kurrent;
#[cfg(feature = "postgres")]
mod postgres_only;
mod process;
#[cfg(any(feature = "eventstore", feature = "postgres"))]
mod proxy;
mod read_models;
mod snapshots;
mod sqlite;
mod stored_values;
mod streams;
mod subscriptions;
mod waiting;

async fn conforms(backend: support::Backend) {
    dewdrop_testkit::conformance::check(backend.open().await).await;
}

on_every_store!(conforms);
