//! The streams that a read model follows.

use std::sync::Arc;

use crate::handler::{Services, StreamSpec, StreamType};
use crate::message::{AnyEvent, Naming, Position};
use crate::store::Filter;

/// A `#[stream]`, as one instance reads it.
pub(crate) struct Stream {
    pub spec: StreamSpec,
    pub filter: Arc<Filter>,
    /// The model's `#[stream_start_position]`: events up to here are skipped.
    pub resumes_after: Position,
}

impl Stream {
    /// `id` is the aggregate id in the query. The error says what is wrong with that id.
    pub(crate) fn new(spec: StreamSpec, services: &Services, id: &str) -> Result<Self, String> {
        let filter = spec.filter(services, id)?;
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
