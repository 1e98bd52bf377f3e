//! A query's way through the interceptors to its read model.

use std::any::type_name;
use std::sync::Arc;
use std::time::Instant;

use tracing::Instrument;

use super::processors::ProcessorGroup;
use super::{Engine, QueryRoute};
use crate::error::Error;
use crate::handler::{MessageContext, MessageKind, QueryContext, QueryHandler, Subject};
use crate::message::Position;
use crate::{panics, telemetry};

impl QueryRoute {
    pub(crate) fn handler(&self) -> &QueryHandler {
        match self {
            Self::Memory((model, index)) => &model.query_handlers()[*index],
            Self::Rows((group, index)) => &group.query_handlers[*index],
        }
    }
}

pub(crate) async fn ask<Q: Send + Sync + 'static, A: Send + 'static>(
    engine: &Engine,
    mut context: MessageContext,
    query: &Arc<Q>,
    after: Position,
) -> Result<A, Error> {
    let name = bare_name(type_name::<Q>());
    let started = Instant::now();
    let span = telemetry::span_of("query", name, &mut context);
    let answer = async {
        let route = engine.query_route::<Q>()?;
        let ask = |message: MessageContext| async move {
            message.metadata.check()?;
            if let Some(broken_rules) = route.handler().rules {
                panics::catch(name, || broken_rules(&**query))??.validate()?;
            }
            let context = QueryContext { message };
            match route {
                QueryRoute::Memory((model, handler)) => {
                    model.query(*handler, &**query, &context, after).await
                }
                QueryRoute::Rows((group, handler)) if let Some(view) = &group.view => {
                    let handler = &group.query_handlers[*handler];
                    Box::pin(view.query(&group.runners, handler, &**query, &context, after)).await
                }
                QueryRoute::Rows((model, handler)) => {
                    Box::pin(ask_sql_model(model, *handler, Arc::clone(query), context, after))
                        .await
                }
            }
        };
        let interceptors = &engine.services.interceptors;
        if interceptors.is_empty() {
            return ask(context).await;
        }
        let subject = Subject { kind: MessageKind::Query, name, payload: &**query };
        Box::pin(interceptors.wrap(subject, context, ask)).await?
    };
    let answer = answer.instrument(span).await;
    let error = answer.as_ref().err().map(|error| (error.kind(), error as _));
    engine.record((MessageKind::Query, name), started, error);
    answer
}

async fn ask_sql_model<Q: Send + Sync + 'static, A: Send + 'static>(
    group: &ProcessorGroup,
    handler: usize,
    query: Arc<Q>,
    context: QueryContext,
    after: Position,
) -> Result<A, Error> {
    let services = context.host.services();
    services.feed.reach(after, services.settings.wait_timeout).await?;
    let first = group.runners.first().ok_or_else(Error::mismatch::<Q>)?;
    let model = group.sql_model.as_ref().ok_or_else(Error::mismatch::<Q>)?;
    loop {
        let server_changes = first.server_changes();
        for runner in &group.runners {
            let feed = &runner.source.feed;
            if runner.is_apart_from_log() {
                feed.check_after_outage().await?;
            }
            let own = || feed.acknowledged().max(after);
            let target = if runner.context.is_none() { own() } else { feed.head() };
            runner.reach(&context.host, target).await?;
        }
        let context = QueryContext { message: context.message.clone() };
        let answer = model.query(&group.query_handlers[handler], Arc::clone(&query), context).await;
        // An inline model's rows become visible with their events, perhaps before the standby has
        // them. Reading the head confirms that those events are durable.
        if first.is_inline && services.feed.guard.has_standby() {
            services.feed.refresh_head().await?;
        }
        // After a failover, the new server may lack rows that the old one had, so the query is
        // asked again.
        if first.server_changes() == server_changes {
            return answer;
        }
    }
}

/// A type's name without its module path and generic arguments.
fn bare_name(path: &str) -> &str {
    let end = memchr::memchr(b'<', path.as_bytes()).unwrap_or(path.len());
    &path[memchr::memrchr(b':', &path.as_bytes()[..end]).map_or(0, |colon| colon + 1)..end]
}
