//! A subscription to a query's answer.

use std::any::TypeId;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};

use super::dewdrop::Dewdrop;
use super::query_call::AnsweredBy;
use super::subscription::final_error;
use super::tenant_access::{Destination, Listening, TenantAccess};
use crate::backoff::Backoff;
use crate::engine::handle::Handle;
use crate::engine::{QueryRoute, queries};
use crate::error::Error;
use crate::message::personal::key::erasure_clock;
use crate::message::personal::{Form, in_form, scope};
use crate::message::{Metadata, Position};
use crate::tenant::addressed::Addressed;

impl Dewdrop {
    /// The answer to a query now, and again each time that it differs.
    ///
    /// A reader that falls behind gets the latest answer, not each one in between. A failure is
    /// given once, and the stream goes on. The stream ends when the application shuts down.
    pub fn subscribe_query<Q, H, A>(&self, query: Q) -> Answers<A>
    where
        Q: AnsweredBy<H, A>,
        A: Clone + PartialEq + Send + 'static,
    {
        let destination = self.access.clone().destination(Addressed::of(&query));
        let query = Arc::new(query);
        let asker = move |handle: Arc<Handle>, after| {
            let query = Arc::clone(&query);
            let context = handle.context(None, Metadata::default());
            async move { queries::ask(&handle.engine, context, &query, after).await }.boxed()
        };
        Answers(answers(self.access.clone(), destination, TypeId::of::<Q>(), Box::new(asker)))
    }
}

/// The stream of [`Dewdrop::subscribe_query`], or of a processor's status.
#[must_use = "a subscription does nothing until it is read"]
pub struct Answers<A>(pub(crate) BoxStream<'static, Result<A, Error>>);

impl<A> Answers<A> {
    /// The next answer. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Option<Result<A, Error>> {
        self.0.next().await
    }
}

impl<A> Stream for Answers<A> {
    type Item = Result<A, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<A> fmt::Debug for Answers<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Answers").finish_non_exhaustive()
    }
}

/// Asks one query, for an answer that reflects the log up to a position.
pub(crate) type Asker<A> =
    Box<dyn Fn(Arc<Handle>, Position) -> BoxFuture<'static, Result<A, Error>> + Send + Sync>;

pub(crate) fn answers<A: Clone + PartialEq + Send + 'static>(
    access: TenantAccess,
    destination: Result<Destination, Error>,
    query: TypeId,
    ask: Asker<A>,
) -> BoxStream<'static, Result<A, Error>> {
    let open = async move {
        let destination = destination?;
        let _listening = Listening::to(access, &destination);
        let handle = destination.enter().await?;
        let backoff = Backoff::for_outage();
        let watcher = Watcher {
            handle,
            query,
            ask,
            last: None,
            seen: None,
            erasures: 0,
            last_asked_at: 0,
            backoff,
            _listening,
        };
        let handle = Arc::clone(&watcher.handle);
        let answers =
            stream::unfold(watcher, async |mut watcher| Some((watcher.next().await?, watcher)));
        Ok::<_, Error>(answers.chain(final_error(handle)))
    };
    stream::once(open).try_flatten().fuse().boxed()
}

/// Asks a query again whenever its read model may have changed, and yields answers that differ.
struct Watcher<A> {
    handle: Arc<Handle>,
    query: TypeId,
    ask: Asker<A>,
    /// What the reader last got.
    last: Option<Result<A, String>>,
    /// The `erasure_clock` when the query for that began.
    last_asked_at: u64,
    /// How far the log reached when the query was last answered.
    seen: Option<Position>,
    /// How many erasures were known then.
    erasures: u64,
    backoff: Backoff,
    _listening: Listening,
}

impl<A: Clone + PartialEq + Send + 'static> Watcher<A> {
    async fn next(&mut self) -> Option<Result<A, Error>> {
        let handle = Arc::clone(&self.handle);
        let engine = &*handle.engine;
        let services = &*handle.engine.services;
        loop {
            let seen = self.seen;
            let has_failed = matches!(self.last, Some(Err(_)));
            let backoff = &mut self.backoff;
            let route = engine.route_of_query(self.query);
            let change = async move {
                match (seen, route) {
                    _ if has_failed => backoff.pause().await,
                    (Some(seen), Some(QueryRoute::Memory((model, _)))) => {
                        model.changed_after(seen).await
                    }
                    // The wait has a limit, since a retried dead letter or a reset changes rows
                    // with no new event.
                    (Some(seen), Some(QueryRoute::Rows(_))) => {
                        let event = services.feed.wait_past(seen);
                        let _ = tokio::time::timeout(services.settings.lease / 3, event).await;
                    }
                    _ => {}
                }
            };
            // An erasure changes answers with no event that a model handles.
            let erasure = services.keyring.wait_for_erasure(self.erasures);
            let change = async {
                tokio::select! { biased; () = change => {}, () = erasure => {} }
            };
            services.stop.run_until_cancelled(change).await?;
            self.erasures = services.keyring.erasures();
            engine.admit().ok()?;
            // The query runs in a task of its own, so that a reader who stops polling holds no lock
            // on the model.
            let (head, asked_at) = (services.feed.head(), erasure_clock());
            let asked = tokio::spawn((self.ask)(Arc::clone(&handle), head));
            let answer = asked.await.ok()?;
            if answer.is_err() && engine.admit().is_err() {
                return None;
            }
            if answer.is_ok() {
                (self.seen, self.backoff) = (Some(head), Backoff::for_outage());
            }
            let latest = Some(answer.clone().map_err(|error| error.to_string()));
            // An erasure changes the last answer too, though the reader has seen it whole.
            let (differs, tally) =
                scope::tallied(|| in_form(Form::Compared, || latest != self.last));
            if differs || tally.erased_at > self.last_asked_at {
                (self.last, self.last_asked_at) = (latest, asked_at);
                return Some(answer);
            }
        }
    }
}
