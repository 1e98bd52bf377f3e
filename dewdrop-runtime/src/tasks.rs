//! Starts tasks with their types erased.
//!
//! Tokio's machinery is compiled anew for each type of task, which lengthens every user's first build.

use std::any::Any;

use futures_util::future::BoxFuture;
use tokio::task::JoinError;

/// A future to spawn.
pub(crate) fn erased(task: impl Future<Output = ()> + Send + 'static) -> BoxFuture<'static, ()> {
    Box::pin(task)
}

/// Runs `work` on a thread that may block.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, JoinError> {
    let work: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send> = Box::new(|| Box::new(work()));
    let Ok(output) = tokio::task::spawn_blocking(work).await?.downcast() else {
        unreachable!("`work` gives a `T`")
    };
    Ok(*output)
}
