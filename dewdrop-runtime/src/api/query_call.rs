//! A query, from its caller to its read model.

use std::any::type_name;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tracing::Instrument;

use super::call::{Deferred, Envelope};
use super::scope::{Addressed, Scope};
use crate::engine::durable::Durable;
use crate::engine::node::{Answerer, Node};
use crate::error::Error;
use crate::handler::context::{MessageContext, QueryContext};
use crate::handler::intercept::{MessageKind, Subject};
use crate::message::cause::Cause;
use crate::message::position::Position;
use crate::telemetry;

/// A query with the handler `H`, whose answer is an `A`.
///
/// `#[query_handler]` implements this. Name it only to write code that is generic over queries.
#[diagnostic::on_unimplemented(
    message = "no handler takes the query `{Self}`",
    label = "add a `#[query_handler]` that takes `&{Self}` to a `#[read_model]` block"
)]
pub trait AnsweredBy<H, A>: Send + Sync + 'static {}

/// A query that is asked once this is awaited.
#[must_use = "a query is not asked until it is awaited"]
pub struct QueryCall<Q, A>(Deferred<Request<Q>, Result<A, Error>>);

struct Request<Q> {
    envelope: Envelope,
    query: Q,
    after: Position,
    /// Of the event whose handler asks.
    seen: Position,
}

impl<Q, A> QueryCall<Q, A> {
    pub(crate) fn new(scope: Scope, query: Q, cause: Option<Cause>) -> Self {
        Self(Deferred::new(Request {
            envelope: Envelope::new(scope, cause),
            query,
            after: Position::START,
            seen: Position::START,
        }))
    }

    pub(crate) fn seeing(self, position: Position) -> Self {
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
        // It may be a place in another context's log.
        seen => request.after.max(seen.min(handle.node.services.feed.head())),
    };
    ask(&handle.node, context, &Arc::new(request.query), after).await
}

pub(crate) async fn ask<Q: Send + Sync + 'static, A: Send + 'static>(
    node: &Node,
    mut context: MessageContext,
    query: &Arc<Q>,
    after: Position,
) -> Result<A, Error> {
    let (name, started) = (bare_name(type_name::<Q>()), std::time::Instant::now());
    let span = telemetry::span_of("query", name, &mut context);
    let answer = intercept(node, context, name, query, after).instrument(span).await;
    telemetry::QUERIES.record(name, started, answer.as_ref().err().map(Error::kind));
    answer
}

async fn intercept<Q: Send + Sync + 'static, A: Send + 'static>(
    node: &Node,
    context: MessageContext,
    name: &str,
    query: &Arc<Q>,
    after: Position,
) -> Result<A, Error> {
    let route = node.query_route::<Q>()?;
    let ask = |message: MessageContext| async move {
        message.metadata.check()?;
        let context = QueryContext { message };
        match route {
            Answerer::Memory((model, handler)) => {
                model.query(*handler, &**query, &context, after).await
            }
            Answerer::Table((table, handler)) => {
                Box::pin(ask_table(table, *handler, Arc::clone(query), context, after)).await
            }
        }
    };
    let interceptors = &node.services.interceptors;
    if interceptors.is_empty() {
        return ask(context).await;
    }
    let subject = Subject { kind: MessageKind::Query, name, payload: &**query };
    Box::pin(interceptors.wrap(subject, context, ask)).await?
}

async fn ask_table<Q: Send + Sync + 'static, A: Send + 'static>(
    durable: &Durable,
    handler: usize,
    query: Arc<Q>,
    context: QueryContext,
    after: Position,
) -> Result<A, Error> {
    let services = context.host.services();
    services.feed.reach(after, services.settings.wait_timeout).await?;
    let first = durable.runners.first().ok_or_else(Error::mismatch::<Q>)?;
    let table = first.consumer.table().ok_or_else(Error::mismatch::<Q>)?;
    loop {
        let server_changes = first.server_changes();
        for runner in &durable.runners {
            let feed = &runner.source.feed;
            if runner.is_apart_from_log() {
                feed.check_after_outage().await?;
            }
            let own = || feed.acknowledged().max(after);
            runner.reach(if runner.context.is_none() { own() } else { feed.head() }).await?;
        }
        let context = QueryContext { message: context.message.clone() };
        let answer =
            table.query(&durable.query_handlers[handler], Arc::clone(&query), context).await;
        // Its rows became visible with their events, which reading the head confirms.
        if first.is_inline && services.feed.guard.has_standby() {
            services.feed.refresh_head().await?;
        }
        // The server that has taken over may lack rows that the one before it had reached.
        if first.server_changes() == server_changes {
            return answer;
        }
    }
}

fn bare_name(path: &str) -> &str {
    let end = memchr::memchr(b'<', path.as_bytes()).unwrap_or(path.len());
    &path[memchr::memrchr(b':', &path.as_bytes()[..end]).map_or(0, |colon| colon + 1)..end]
}
