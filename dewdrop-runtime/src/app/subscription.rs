//! Live subscriptions, to events and to a query's answer. Both do their work only when polled, so a
//! slow reader holds nothing up, and dropping one frees everything.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, Stream, StreamExt};

use super::dewdrop::{Dewdrop, Handle};
use super::query_call::{self, AnsweredBy};
use crate::backoff::Backoff;
use crate::error::Error;
use crate::feed::{Batch, Cursor};
use crate::handler::call::Delivery;
use crate::handler::context::{EventContext, Host};
use crate::message::event::{Event, EventType};
use crate::message::metadata::Metadata;
use crate::message::position::Position;
use crate::store::Filter;

impl Dewdrop {
    /// The answer to a query now, and again each time that it differs.
    ///
    /// A reader that falls behind gets the latest answer, not each one in between. A failure is
    /// given once, and the stream goes on. It ends when the application shuts down.
    pub fn subscribe_query<Q, H, A>(&self, query: Q) -> Answers<A>
    where
        Q: AnsweredBy<H, A>,
        A: Clone + PartialEq + Send + 'static,
    {
        let watcher = Watcher {
            handle: Arc::clone(&self.handle),
            query: Arc::new(query),
            last: None,
            seen: None,
            backoff: Backoff::for_outage(),
        };
        Answers(
            stream::unfold(watcher, async |mut watcher| Some((watcher.next().await?, watcher)))
                .fuse()
                .boxed(),
        )
    }

    /// Every event of the type `E` from now on, with its context, in log order. It stores nothing.
    ///
    /// No event is missed, however slow the reader. One that does not decode is an error in its
    /// place. After a failure of the store, the stream goes on where it was. It ends when the
    /// application shuts down.
    pub fn subscribe<E: Event>(&self) -> Subscription<E> {
        let now = self.handle.node.services.feed.head();
        Subscription { handle: Arc::clone(&self.handle), after: now, now, events: None }
    }
}

/// The stream of [`Dewdrop::subscribe_query`].
#[must_use = "a subscription does nothing until it is read"]
pub struct Answers<A>(BoxStream<'static, Result<A, Error>>);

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

struct Watcher<Q, A> {
    handle: Arc<Handle>,
    query: Arc<Q>,
    /// What the reader last got.
    last: Option<Result<A, String>>,
    /// How far the log reached when the query was last answered.
    seen: Option<Position>,
    backoff: Backoff,
}

impl<Q: Send + Sync + 'static, A: Clone + PartialEq + Send + 'static> Watcher<Q, A> {
    async fn next(&mut self) -> Option<Result<A, Error>> {
        let handle = Arc::clone(&self.handle);
        let (node, services) = (&*handle.node, &*handle.node.services);
        loop {
            let (seen, has_failed) = (self.seen, matches!(self.last, Some(Err(_))));
            let backoff = &mut self.backoff;
            let change = async move {
                match (seen, node.query_route::<Q>()) {
                    _ if has_failed => backoff.pause().await,
                    (Some(seen), Ok((model, _))) => model.changed_after(seen).await,
                    _ => {}
                }
            };
            services.stop.run_until_cancelled(change).await?;
            // In a task of its own, so that a reader who stops polling holds no lock on the model.
            let (head, asker, query) =
                (services.feed.head(), Arc::clone(&handle), Arc::clone(&self.query));
            let asked = tokio::spawn(async move {
                query_call::ask(
                    &asker.node,
                    asker.context(None, Metadata::default()),
                    &*query,
                    head,
                )
                .await
            });
            let answer = asked.await.ok()?;
            if answer.is_err() && node.admit().is_err() {
                return None;
            }
            if answer.is_ok() {
                (self.seen, self.backoff) = (Some(head), Backoff::for_outage());
            }
            let latest = Some(answer.clone().map_err(|error| error.to_string()));
            if latest != self.last {
                self.last = latest;
                return Some(answer);
            }
        }
    }
}

/// The stream of [`Dewdrop::subscribe`].
#[must_use = "a subscription does nothing until it is read"]
pub struct Subscription<E> {
    handle: Arc<Handle>,
    after: Position,
    now: Position,
    events: Option<BoxStream<'static, Result<(E, EventContext), Error>>>,
}

impl<E: Event> Subscription<E> {
    /// Starts after `position` instead of now. Events from before now have `is_replay()` set.
    pub fn after(self, position: Position) -> Self {
        Self { after: position, events: None, ..self }
    }

    /// The next event. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Option<Result<(E, EventContext), Error>> {
        StreamExt::next(self).await
    }
}

impl<E: Event> Stream for Subscription<E> {
    type Item = Result<(E, EventContext), Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { handle, after, now, events } = self.get_mut();
        let start = || {
            handle.node.watch_store();
            let filter = Filter::of_type(&EventType::of::<E>());
            let cursor = Cursor::new(&handle.node.services.feed, Arc::new(filter), *after, None);
            let reader = Reader {
                handle: Arc::clone(handle),
                cursor,
                batch: Arc::default(),
                done: 0,
                now: *now,
                outage: None,
                event: PhantomData,
            };
            stream::unfold(reader, async |mut reader| Some((reader.next().await?, reader)))
                .fuse()
                .boxed()
        };
        events.get_or_insert_with(start).poll_next_unpin(cx)
    }
}

impl<E: Event> fmt::Debug for Subscription<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscription").field(&E::NAME).finish()
    }
}

struct Reader<E> {
    handle: Arc<Handle>,
    cursor: Cursor,
    /// The batch in hand, and how many of its events are done.
    batch: Arc<Batch>,
    done: usize,
    now: Position,
    outage: Option<Backoff>,
    event: PhantomData<E>,
}

impl<E: Event> Reader<E> {
    async fn next(&mut self) -> Option<Result<(E, EventContext), Error>> {
        let services = Arc::clone(&self.handle.node.services);
        loop {
            while let Some(event) = self.batch.events.get(self.done) {
                self.done += 1;
                if event.is::<E>() && services.naming.owns(event.stream()) {
                    let (host, position) =
                        (Arc::clone(&self.handle) as Arc<dyn Host>, event.position());
                    let delivery = Delivery {
                        event,
                        host: &host,
                        added_metadata: None,
                        position,
                        is_replay: position <= self.now,
                    };
                    return Some(event.decode().map(|decoded| (decoded, delivery.context())));
                }
            }
            (self.batch, self.done) = (Arc::default(), 0);
            let before = self.cursor.position();
            let read = async {
                if let Some(outage) = &mut self.outage {
                    outage.pause().await;
                }
                services.feed.wait_past(before).await;
                self.cursor.next().await
            };
            match services.stop.run_until_cancelled(read).await? {
                // A replica may lag behind a position that is known to exist.
                Ok(batch) if batch.next <= before => {
                    self.outage.get_or_insert_with(Backoff::for_outage);
                }
                Ok(batch) => (self.batch, self.outage) = (batch, None),
                Err(error) => {
                    self.outage.get_or_insert_with(Backoff::for_outage);
                    return Some(Err(error));
                }
            }
        }
    }
}
