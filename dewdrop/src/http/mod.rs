//! Any language can use an application over HTTP: Axon Synapse's API, deepstream's, server-sent
//! events, and a console for operators.
//!
//! A caller is not trusted: it reaches only what is exposed and what its [`Access`] allows, and it
//! costs bounded memory.
//!
//! ```no_run
//! use dewdrop::http::{Access, Gateway, axum};
//!
//! async fn serve(app: dewdrop::Dewdrop, key: String) -> std::io::Result<()> {
//!     let router = Gateway::new(app).api_key(key, Access::tenant("default")).router();
//!     axum::serve(tokio::net::TcpListener::bind("127.0.0.1:8080").await?, router).await
//! }
//! ```

mod access;
mod admin;
mod body;
mod browsers;
mod client;
mod deepstream;
mod failure;
mod gateway;
mod handle;
mod input;
mod json;
mod live;
mod memory;
mod monitoring;
mod openapi;
mod prometheus;
mod remote;
mod samples;
mod shared;
mod synapse;

#[doc(no_inline)]
pub use {axum, schemars};

pub use self::access::{Access, Action, Credentials};
pub use self::client::{Client, Receipt};
pub use self::gateway::Gateway;
pub use self::handle::GatewayHandle;
