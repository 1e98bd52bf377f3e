//! An aggregate's events, a page at a time.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::call::Deferred;
use super::dewdrop::Dewdrop;
use super::tenant_access::TenantAccess;
use crate::aggregate::Aggregate;
use crate::aggregate::history::History;
use crate::error::Error;
use crate::handler::{EventContext, Host, MessageContext};
use crate::message::paged::{Cursor, DEFAULT_LIMIT, Paged, check_limit};
use crate::message::{AnyEvent, IntoId, Metadata, Target};
use crate::tenant::addressed::Addressed;

type HistoryPage = Result<Paged<(AnyEvent, EventContext)>, Error>;

impl Dewdrop {
    /// Reads a page of an aggregate's events, oldest first. An aggregate with no events gives an
    /// empty page, and a deleted one still has its history.
    ///
    /// No handler runs and nothing is decoded until [`AnyEvent::decode`], which upcasts.
    pub fn history<A: Aggregate>(&self, id: impl IntoId<A::Id>) -> HistoryCall<A> {
        let request = Request {
            access: self.access.clone(),
            target: Target::new(id.into_id()),
            is_newest_first: false,
            after: None,
            limit: DEFAULT_LIMIT,
        };
        HistoryCall(Deferred::new(request), PhantomData)
    }
}

/// A read of an aggregate's events, which is made once this is awaited.
#[must_use = "nothing is read until this is awaited"]
pub struct HistoryCall<A>(Deferred<Request, HistoryPage>, PhantomData<fn() -> A>);

struct Request {
    access: TenantAccess,
    target: Target,
    is_newest_first: bool,
    after: Option<Cursor>,
    limit: usize,
}

impl<A> HistoryCall<A> {
    /// Begins with the newest event, and goes back in time.
    pub fn newest_first(self) -> Self {
        self.with(|request| request.is_newest_first = true)
    }

    /// Goes on from the `next` of the page before; `None` gives the first page. A cursor from
    /// another aggregate, or from the other order, fails the call with [`crate::ErrorKind::Invalid`].
    pub fn after(self, cursor: impl Into<Option<Cursor>>) -> Self {
        self.with(|request| request.after = cursor.into())
    }

    /// The most events in the page, from 1 to 10,000. The default is 100. A page also ends at about
    /// 16 MiB, so only its `next` says whether it is the last.
    pub fn limit(self, events: usize) -> Self {
        self.with(|request| request.limit = events)
    }

    fn with(self, change: impl FnOnce(&mut Request)) -> Self {
        Self(self.0.with(change), PhantomData)
    }
}

impl<A: Aggregate> Future for HistoryCall<A> {
    type Output = Result<Paged<(AnyEvent, EventContext)>, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().0.poll(cx, |request| async move {
            check_limit(request.limit)?;
            let handle = request.access.clone().enter(Addressed::to::<A>()).await?;
            let repository = &handle.engine.aggregate::<A>()?.repository;
            let stream = repository.stream(&request.target).map_err(Error::invalid)?;
            request.read(handle.detached(), &stream).await
        })
    }
}

impl Request {
    async fn read(self, host: Arc<dyn Host>, stream: &str) -> HistoryPage {
        let services = host.services();
        let order = if self.is_newest_first { "newest" } else { "oldest" };
        let ordering =
            format!("{order} {:?} {stream}", services.tenant.as_deref().unwrap_or_default());
        let revision_in = |cursor: &Cursor| {
            let key = cursor.key_in(&ordering)?.try_into().map_err(|_| Cursor::damaged())?;
            Ok::<_, Error>(u64::from_be_bytes(key))
        };
        let last = self.after.as_ref().map(revision_in).transpose()?;
        let history = History { store: &*services.store, stream, limit: self.limit };
        let page = match self.is_newest_first {
            true => history.before(last).await,
            false => history.from(last.map_or(0, |last| last.saturating_add(1))).await,
        };
        let (events, has_more) = page.map_err(|error| {
            Error::from(error).during(format_args!("cannot read the history of {stream:?}"))
        })?;
        // A query that follows must not be behind what the caller has seen here.
        services.feed.acknowledge(events.iter().map(|one| one.position).max().unwrap_or_default());
        let last = events.last().filter(|_| has_more);
        let next = last.map(|last| Cursor::new(&ordering, &last.revision.to_be_bytes()));
        let events = services.readable(events).await?;
        let with_context = |event: AnyEvent| {
            let message =
                MessageContext::of_event(Arc::clone(&host), event.clone(), Metadata::default());
            let position = event.position();
            (
                event.clone(),
                EventContext { message, event, position, is_replay: true, outgoing: None },
            )
        };
        Ok(Paged { items: events.into_iter().map(with_context).collect(), next })
    }
}

impl<A: Aggregate> fmt::Debug for HistoryCall<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HistoryCall").field(&A::NAME).finish()
    }
}
