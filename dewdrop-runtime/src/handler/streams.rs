//! The streams that a read model, a processor or a saga declares.

use std::sync::Arc;

use super::services::{Services, Sources};
use crate::message::{Event, EventType};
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
    /// The type's stored name, and what that name refers to.
    const STREAM: (&'static str, StreamType);
}

#[diagnostic::do_not_recommend]
impl<E: Event> StreamSource for E {
    const STREAM: (&'static str, StreamType) = (E::NAME, StreamType::Event);
}

/// Finds out whether `T` is an event: the inherent function wins over [`NoEvent`]'s.
pub struct EventProbe<T>(T);

impl<E: Event> EventProbe<E> {
    /// The type of the event `E`.
    #[must_use]
    pub fn event_type() -> Option<EventType> {
        Some(EventType::of::<E>())
    }
}

/// See [`EventProbe`].
pub trait NoEvent {
    /// `None`, for a type that is not an event.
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
    pub context: Option<&'static str>,
}

impl StreamSpec {
    /// The context whose log has this stream, or `None` for the tenant's own log.
    pub(crate) fn source<'a>(
        &self,
        sources: &'a Sources,
    ) -> Option<(&'static str, &'a Arc<Services>)> {
        Some((self.context?, sources.get(self.context?)?))
    }

    /// The filter for this stream's events. `id` is the aggregate id in the query, and an error
    /// says what is wrong with that id.
    pub(crate) fn filter(&self, services: &Services, id: &str) -> Result<Filter, String> {
        Ok(match self.stream_type {
            StreamType::Category => {
                Filter::default().or_category(services.naming.category(self.name))
            }
            StreamType::Aggregate => {
                Filter::default().or_stream(&*services.naming.stream(self.name, &id)?)
            }
            StreamType::Event => match services.catalog.kind_named(self.name) {
                Some(kind) => Filter::of_type(services.catalog.event_type(kind)),
                None => Filter::default().or_event_type(self.name),
            },
        })
    }

    /// Whether one of `streams` has this name and type, at compile time.
    #[must_use]
    pub const fn any_is(streams: &[Self], name: Option<&str>, stream_type: StreamType) -> bool {
        use crate::message::fields::name_hash;
        let mut index = 0;
        while index < streams.len() {
            let is_named = match name {
                Some(name) => name_hash(name) == name_hash(streams[index].name),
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
