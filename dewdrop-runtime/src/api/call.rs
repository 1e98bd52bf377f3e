//! What command, query and load calls share: each takes options until it is first polled.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use super::tenant_access::TenantAccess;
use crate::engine::handle::Handle;
use crate::error::Error;
use crate::handler::MessageContext;
use crate::message::{Cause, Metadata};
use crate::tenant::addressed::Addressed;

/// A future that is made from its options `O` when it is first polled.
pub(crate) struct Deferred<O, T> {
    options: Option<O>,
    running: Option<BoxFuture<'static, T>>,
}

// The options are never pinned.
impl<O, T> Unpin for Deferred<O, T> {}

impl<O, T> Deferred<O, T> {
    pub(crate) fn new(options: O) -> Self {
        Self { options: Some(options), running: None }
    }

    /// Changes the options, unless the call has begun.
    pub(crate) fn with(mut self, change: impl FnOnce(&mut O)) -> Self {
        if let Some(options) = &mut self.options {
            change(options);
        }
        self
    }

    pub(crate) fn poll<F: Future<Output = T> + Send + 'static>(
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
pub(crate) struct Envelope {
    access: TenantAccess,
    cause: Option<Cause>,
    pub metadata: Metadata,
}

impl Envelope {
    pub(crate) fn new(access: TenantAccess, mut cause: Option<Cause>) -> Self {
        let metadata =
            cause.as_mut().map(|cause| std::mem::take(&mut cause.metadata)).unwrap_or_default();
        Self { access, cause, metadata }
    }

    /// Finds the message's tenant, and makes its context there.
    pub(crate) async fn open(
        self,
        call: Addressed<'_>,
    ) -> Result<(Arc<Handle>, MessageContext), Error> {
        let earlier = self.cause.as_ref().and_then(|cause| cause.tenant.as_deref());
        let call = Addressed { metadata: Some(&self.metadata), earlier, ..call };
        let handle = self.access.enter(call).await?;
        let context = handle.context(self.cause.as_ref(), self.metadata);
        Ok((handle, context))
    }
}
