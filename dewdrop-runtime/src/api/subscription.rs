//! A live subscription to events. It does its work only when polled, so a slow reader holds nothing
//! up, and dropping it frees everything.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};

use super::dewdrop::Dewdrop;
use super::tenant_access::{Destination, Listening, TenantAccess};
use crate::backoff::Backoff;
use crate::engine::handle::Handle;
use crate::error::Error;
use crate::feed::{Cursor, EventBatch};
use crate::handler::{Delivery, EventContext};
use crate::message::{Event, EventType, Position};
use crate::store::Filter;
use crate::tenant::addressed::Addressed;

impl Dewdrop {
    /// Every event of the type `E` from now on, with its context, in log order. It stores nothing.
    ///
    /// No event is missed, however slow the reader. An event that does not decode yields an error
    /// in its place. After a failure of the store, the stream goes on where it was. The stream ends
    /// when the application shuts down.
    pub fn subscribe<E: Event>(&self) -> Subscription<E> {
        Subscription { opening: Opening::new(&self.access, Addressed::to::<E>()), events: None }
    }
}

/// The end of a subscription's stream: one error if the log has lost events, or else nothing.
pub(super) fn final_error<T>(handle: Arc<Handle>) -> impl Stream<Item = Result<T, Error>> {
    stream::once(async move { stream::iter(handle.engine.check_intact().err()) }).flatten().map(Err)
}

/// A subscription to events that has not been read yet.
#[derive(Clone)]
struct Opening {
    destination: Result<(Destination, Listening), Error>,
    /// The log's head when the subscription was made. `None` for a tenant that is not open yet; the
    /// head at the tenant's opening is then used.
    head_at_start: Option<Position>,
    after: Option<Position>,
}

impl Opening {
    fn new(access: &TenantAccess, call: Addressed<'_>) -> Self {
        let destination = access.clone().destination(call);
        let handle = destination.as_ref().ok().and_then(Destination::opened);
        let head_at_start = handle.map(|handle| handle.engine.services.feed.head());
        let listen = |destination| {
            let listening = Listening::to(access.clone(), &destination);
            (destination, listening)
        };
        Self { destination: destination.map(listen), head_at_start, after: None }
    }

    /// The contexts of the events that `filter` matches.
    fn events(self, filter: Filter) -> impl Stream<Item = Result<EventContext, Error>> + Send {
        let open = async move {
            let (destination, _listening) = self.destination?;
            let handle = destination.enter().await?;
            handle.engine.watch_store();
            let head_at_start = self.head_at_start.unwrap_or(handle.engine.head_at_start);
            let filter = Arc::new(filter);
            let after = self.after.unwrap_or(head_at_start);
            let mut cursor =
                Cursor::new(&handle.engine.services.feed, Arc::clone(&filter), after, None);
            // A node may have thousands of subscriptions, which must not swamp a lagging replica.
            cursor.longest_pause = Duration::from_secs(5);
            let reader = Reader {
                cursor,
                handle: Arc::clone(&handle),
                filter,
                batch: Arc::default(),
                done: 0,
                head_at_start,
                outage: None,
                _listening,
            };
            let events =
                stream::unfold(reader, async |mut reader| Some((reader.next().await?, reader)));
            Ok::<_, Error>(events.chain(final_error(handle)))
        };
        stream::once(open).try_flatten().fuse()
    }
}

/// The stream of [`Dewdrop::subscribe`].
#[must_use = "a subscription does nothing until it is read"]
pub struct Subscription<E> {
    opening: Opening,
    events: Option<BoxStream<'static, Result<(E, EventContext), Error>>>,
}

impl<E: Event> Subscription<E> {
    /// Starts after `position` instead of now. Events from before now have `is_replay()` set.
    pub fn after(self, position: Position) -> Self {
        Self { opening: Opening { after: Some(position), ..self.opening }, events: None }
    }

    /// The next event. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Option<Result<(E, EventContext), Error>> {
        StreamExt::next(self).await
    }
}

impl<E: Event> Stream for Subscription<E> {
    type Item = Result<(E, EventContext), Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { opening, events } = self.get_mut();
        let start = || {
            let contexts = opening.clone().events(Filter::of_type(&EventType::of::<E>()));
            contexts
                .map(|context| context.and_then(|context| Ok((context.event.decode()?, context))))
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

struct Reader {
    filter: Arc<Filter>,
    handle: Arc<Handle>,
    cursor: Cursor,
    /// The batch being read. `done` counts its events that have been passed.
    batch: Arc<EventBatch>,
    done: usize,
    /// Events up to this position are marked as a replay.
    head_at_start: Position,
    outage: Option<Backoff>,
    _listening: Listening,
}

impl Reader {
    async fn next(&mut self) -> Option<Result<EventContext, Error>> {
        let services = Arc::clone(&self.handle.engine.services);
        loop {
            self.handle.engine.check_intact().ok()?;
            while let Some(event) = self.batch.events.get(self.done) {
                if let Err(error) = event.keys().refresh().await {
                    self.outage.get_or_insert_with(Backoff::for_outage).pause().await;
                    return Some(Err(error));
                }
                self.done += 1;
                if self.filter.matches(event.stream(), event.event_type())
                    && services.naming.owns(event.stream())
                {
                    let host = &(Arc::clone(&self.handle) as _);
                    let position = event.position();
                    let is_replay = position <= self.head_at_start;
                    let delivery =
                        Delivery { event, host, added_metadata: None, position, is_replay };
                    services.feed.show(position);
                    return Some(Ok(delivery.context()));
                }
            }
            (self.batch, self.done) = (Arc::default(), 0);
            let read = async {
                if let Some(outage) = &mut self.outage {
                    outage.pause().await;
                }
                services.feed.wait_past(self.cursor.position()).await;
                self.cursor.next().await
            };
            match services.stop.run_until_cancelled(read).await? {
                Ok(batch) => (self.batch, self.outage) = (batch, None),
                Err(error) => {
                    self.outage.get_or_insert_with(Backoff::for_outage);
                    return Some(Err(error));
                }
            }
        }
    }
}
