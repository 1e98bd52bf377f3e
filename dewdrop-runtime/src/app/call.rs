//! What the calls share: each takes options until it is first polled.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use super::dewdrop::Handle;
use crate::handler::context::{Cause, MessageContext};
use crate::message::metadata::Metadata;

/// A future that is made from its options `O` when it is first polled.
pub(super) struct Deferred<O, T> {
    options: Option<O>,
    running: Option<BoxFuture<'static, T>>,
}

// The options are never pinned.
impl<O, T> Unpin for Deferred<O, T> {}

impl<O, T> Deferred<O, T> {
    pub(super) fn new(options: O) -> Self {
        Self { options: Some(options), running: None }
    }

    /// Changes the options, unless the call has begun.
    pub(super) fn with(mut self, change: impl FnOnce(&mut O)) -> Self {
        if let Some(options) = &mut self.options {
            change(options);
        }
        self
    }

    pub(super) fn poll<F: Future<Output = T> + Send + 'static>(
        &mut self,
        cx: &mut Context<'_>,
        run: impl FnOnce(O) -> F,
    ) -> Poll<T> {
        if let Some(options) = self.options.take() {
            self.running = Some(Box::pin(run(options)));
        }
        self.running.as_mut().map_or(Poll::Pending, |running| running.as_mut().poll(cx))
    }
}

/// Where a command or a query comes from.
pub(super) struct Envelope {
    pub handle: Arc<Handle>,
    cause: Option<Cause>,
    pub metadata: Metadata,
}

impl Envelope {
    pub(super) fn new(handle: Arc<Handle>, mut cause: Option<Cause>) -> Self {
        let metadata =
            cause.as_mut().map(|cause| std::mem::take(&mut cause.metadata)).unwrap_or_default();
        Self { handle, cause, metadata }
    }

    pub(super) fn open(self) -> (Arc<Handle>, MessageContext) {
        let context = self.handle.context(self.cause.as_ref(), self.metadata);
        (self.handle, context)
    }
}
