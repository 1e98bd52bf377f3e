//! The streams that a read model follows.

use std::sync::Arc;

use crate::message::any_event::AnyEvent;
use crate::message::event::{Event, EventType};
use crate::message::naming::Naming;
use crate::message::position::Position;
use crate::services::Services;
use crate::store::Filter;

/// What a `#[stream]`'s name refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamType {
    /// Every stream of an aggregate type.
    Category,
    /// Every event of a type.
    Event,
    /// The one stream that a query names.
    Aggregate,
}

/// A type that `#[stream(..)]` can name.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an aggregate or an event",
    label = "name one of those, or write `name = \"..\"`"
)]
pub trait StreamSource {
    /// Its stored name, and what that refers to.
    const STREAM: (&'static str, StreamType);
}

#[diagnostic::do_not_recommend]
impl<E: Event> StreamSource for E {
    const STREAM: (&'static str, StreamType) = (E::NAME, StreamType::Event);
}

/// Finds out whether `T` is an event: the inherent function wins over [`NoEvent`]'s.
pub struct EventProbe<T>(T);

impl<E: Event> EventProbe<E> {
    /// Its type.
    #[must_use]
    pub fn event_type() -> Option<EventType> {
        Some(EventType::of::<E>())
    }
}

/// See [`EventProbe`].
pub trait NoEvent {
    /// Nothing.
    #[must_use]
    fn event_type() -> Option<EventType> {
        None
    }
}

impl<T> NoEvent for EventProbe<T> {}

/// One `#[stream]`.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct StreamSpec {
    pub name: &'static str,
    pub stream_type: StreamType,
    pub is_subscribed: bool,
    pub is_backward: bool,
    pub limit: Option<usize>,
}

impl StreamSpec {
    /// Whether one of `streams` has this name and type, at compile time.
    #[must_use]
    pub const fn any_is(streams: &[Self], name: Option<&str>, stream_type: StreamType) -> bool {
        use crate::message::fields::tag;
        let mut index = 0;
        while index < streams.len() {
            let is_named = match name {
                Some(name) => tag(name) == tag(streams[index].name),
                None => true,
            };
            if is_named && streams[index].stream_type as u8 == stream_type as u8 {
                return true;
            }
            index += 1;
        }
        false
    }
}

/// A `#[stream]`, as one instance reads it.
pub(super) struct Stream {
    pub spec: StreamSpec,
    pub filter: Arc<Filter>,
    /// Events up to here were handled before.
    pub resumes_after: Position,
}

impl Stream {
    /// `id` is the aggregate id in the query, or what is wrong with it is the error.
    pub(super) fn new(spec: StreamSpec, services: &Services, id: &str) -> Result<Self, String> {
        let filter = match spec.stream_type {
            StreamType::Category => {
                Filter::default().or_category(services.naming.category(spec.name))
            }
            StreamType::Aggregate => {
                Filter::default().or_stream(&*services.naming.stream(spec.name, &id)?)
            }
            StreamType::Event => match services.catalog.kind_named(spec.name) {
                Some(kind) => Filter::of_type(services.catalog.event_type(kind)),
                None => Filter::default().or_event_type(spec.name),
            },
        };
        Ok(Self { spec, filter: Arc::new(filter), resumes_after: Position::START })
    }

    pub(super) fn has(&self, event: &AnyEvent, naming: &Naming) -> bool {
        event.position() > self.resumes_after
            && self.filter.matches(event.stream(), event.event_type())
            // Applications with other prefixes may store events of the same type.
            && (self.spec.stream_type != StreamType::Event || naming.owns(event.stream()))
    }
}

pub(super) fn union<'a>(streams: impl IntoIterator<Item = &'a Stream>) -> Arc<Filter> {
    Arc::new(Filter::union(streams.into_iter().map(|stream| &*stream.filter)))
}
