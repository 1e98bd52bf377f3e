//! A query, from its caller to its read model.

use std::any::type_name;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::call::{Deferred, Envelope};
use super::tenant_access::TenantAccess;
use crate::engine::queries::ask;
use crate::error::Error;
use crate::message::{Cause, Position};
use crate::tenant::addressed::Addressed;

/// A query with the handler `H`, whose answer is an `A`.
///
/// `#[query_handler]` implements this. Name it only to write code that is generic over queries.
#[diagnostic::on_unimplemented(
    message = "no handler takes the query `{Self}`",
    label = "add a `#[query_handler]` that takes `&{Self}` to a `#[read_model]` block",
    note = "for any query, write `fn f<Q: AnsweredBy<H, A>, H, A: Send + 'static>`"
)]
pub trait AnsweredBy<H, A>: Send + Sync + 'static {}

/// A query that is asked once this is awaited.
#[must_use = "a query is not asked until it is awaited"]
pub struct QueryCall<Q, A>(Deferred<Request<Q>, Result<A, Error>>);

struct Request<Q> {
    envelope: Envelope,
    query: Q,
    after: Position,
    /// The position of the event whose handler asks this query.
    seen: Position,
}

impl<Q, A> QueryCall<Q, A> {
    pub(crate) fn new(access: TenantAccess, query: Q, cause: Option<Cause>) -> Self {
        let envelope = Envelope::new(access, cause);
        let request = Request { envelope, query, after: Position::START, seen: Position::START };
        Self(Deferred::new(request))
    }

    pub(super) fn seeing(self, position: Position) -> Self {
        Self(self.0.with(|request| request.seen = position))
    }

    /// Adds a value that the handler can read.
    pub fn metadata(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        Self(self.0.with(|request| request.envelope.metadata.insert(key.into(), value.into())))
    }

    /// Makes the answer reflect the log up to `position` too, such as a write by another node.
    pub fn after(self, position: Position) -> Self {
        Self(self.0.with(|request| request.after = request.after.max(position)))
    }
}

impl<Q: Send + Sync + 'static, A: Send + 'static> Future for QueryCall<Q, A> {
    type Output = Result<A, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().0.poll(cx, execute)
    }
}

impl<Q, A> fmt::Debug for QueryCall<Q, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueryCall").field(&type_name::<Q>()).finish()
    }
}

async fn execute<Q: Send + Sync + 'static, A: Send + 'static>(
    request: Request<Q>,
) -> Result<A, Error> {
    // A query that is answered at once would otherwise let a loop of them starve other tasks.
    tokio::task::coop::consume_budget().await;
    let (handle, context) = request.envelope.open(Addressed::of(&request.query)).await?;
    let after = match request.seen {
        Position::START => request.after,
        // `seen` may be a position in another context's log, so it is capped at this log's head.
        seen => request.after.max(seen.min(handle.engine.services.feed.head())),
    };
    ask(&handle.engine, context, &Arc::new(request.query), after).await
}
