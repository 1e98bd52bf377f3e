//! Turns a panic in users' code into an error.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_util::FutureExt;

use crate::error::{Error, ErrorKind};

/// Runs `code`, which belongs to `owner`. After an error, callers drop the state that it touched.
pub(crate) fn catch<T>(owner: &str, code: impl FnOnce() -> T) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(code)).map_err(|payload| panicked(owner, &*payload))
}

pub(crate) async fn catch_async<F: Future>(owner: &str, code: F) -> Result<F::Output, Error> {
    AssertUnwindSafe(code).catch_unwind().await.map_err(|payload| panicked(owner, &*payload))
}

fn panicked(owner: &str, payload: &(dyn Any + Send)) -> Error {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let text = payload.downcast_ref::<&str>().copied().or(formatted).unwrap_or("no message");
    Error::new(ErrorKind::Handler, format!("`{owner}` panicked: {text}"))
}
