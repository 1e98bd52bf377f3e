//! What surrounds a user's handler: its context, parameters and streams, what it sends, interceptors,
//! and cycle detection.

pub(crate) mod call;
pub(crate) mod context;
pub(crate) mod intercept;
pub(crate) mod observer;
pub(crate) mod outgoing;
pub(crate) mod parameter;
pub(crate) mod query;
pub(crate) mod services;
pub(crate) mod streams;
pub(crate) mod waits;
