//! The shapes of stored types.

pub(crate) type Trace = fn();

pub(crate) fn trace<T: serde::Serialize + serde::de::DeserializeOwned>() {}

pub(crate) type TraceReader = fn();

pub(crate) fn trace_reader<T: serde::de::DeserializeOwned>() {}
