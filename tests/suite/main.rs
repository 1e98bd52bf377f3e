//! The behaviour of Dewdrop through its public API, in one binary. Each module scans only itself
//! and the bank.

#[macro_use]
mod support;

#[cfg(feature = "amqp")]
mod amqp;
mod bank;
mod caches;
#[cfg(any(feature = "eventstore", feature = "postgres"))]
mod certificates;
#[cfg(feature = "cli")]
mod cli;
mod commands;
mod configuration;
mod contention;
mod contexts;
mod discovery;
mod durability;
mod entities;
mod evolution;
mod fixture;
mod fuzz;
#[cfg(feature = "http")]
mod http;
mod idempotency;
mod interceptors;
#[cfg(feature = "eventstore")]
mod kurrent;
mod limits;
mod oversights;
#[cfg(feature = "postgres")]
mod postgres_only;
mod process;
mod processors;
#[cfg(any(feature = "eventstore", feature = "postgres"))]
mod proxy;
mod read_models;
mod restores;
mod sagas;
mod snapshots;
mod sqlite;
mod sqlite_files;
mod stored;
mod stored_values;
mod streams;
mod subscriptions;
mod tables;
mod tenants;
#[cfg(feature = "opentelemetry")]
mod traces;
mod transactions;
mod waiting;

async fn conforms(backend: support::Backend) {
    dewdrop_testkit::conformance::check(backend.open().await).await;
}

on_every_store!(conforms);
