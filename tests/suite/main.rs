//! The behaviour of Dewdrop through its public API, in one binary. The folders follow the
//! runtime's, and each test scans only its own module and the bank.

#[macro_use]
mod support;

mod aggregate;
#[cfg(feature = "amqp")]
mod amqp;
mod bank;
#[cfg(feature = "cli")]
mod cli;
mod component;
mod config;
mod decision;
mod handler;
#[cfg(feature = "http")]
mod http;
mod limits;
mod message;
mod personal;
mod processor;
mod read_model;
mod release;
mod saga;
mod sql_model;
mod store;
#[cfg(feature = "opentelemetry")]
mod telemetry;
mod tenant;
mod testing;
mod view;
