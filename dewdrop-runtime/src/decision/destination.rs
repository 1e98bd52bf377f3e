//! `Events::on`, and the streams that a decision's events go to.

use std::any::TypeId;
use std::sync::Arc;

use foldhash::HashMap;

use crate::aggregate::{Aggregate, Repository, repository};
use crate::error::Error;
use crate::handler::{MessageContext, Services};
use crate::message::catalog::check_commit_size;
use crate::message::event::{Destination, Directed};
use crate::message::{AnyEvent, Events, IntoEvents};

impl Events {
    /// This list with `events` at its end, to be stored in the stream of `aggregate`.
    ///
    /// Only a `#[decision]` may return such a list, and the aggregate has to be one of its
    /// `#[model]` parameters. Otherwise the command fails, and stores nothing.
    #[must_use]
    pub fn on<A: Aggregate>(mut self, aggregate: &A, events: impl IntoEvents) -> Self {
        let id = aggregate.aggregate_id().to_string();
        for event in Self::new().with(events).0 {
            let destination =
                Destination { aggregate: TypeId::of::<A>(), name: A::NAME, id: id.clone() };
            self.0.push(match event.directed() {
                Some(_) => event,
                None => Box::new(Directed { destination, event }),
            });
        }
        self
    }
}

/// Where one decision's events may go.
pub(super) struct Streams<'a> {
    /// The stream of its own events, with its next revision.
    pub own: (Arc<str>, u64),
    /// Each aggregate among its models, by its stream, with its next revision.
    pub aggregates: HashMap<Arc<str>, (&'a Repository, u64)>,
}

impl Streams<'_> {
    pub(super) fn encode(
        &self,
        services: &Services,
        decision: &str,
        events: &Events,
        cause: &MessageContext,
    ) -> Result<Vec<AnyEvent>, Error> {
        check_commit_size(events.len(), 0)?;
        let mut encoded = Vec::with_capacity(events.len());
        let mut size = 0;
        let mut added = HashMap::<Arc<str>, u64>::default();
        for event in &events.0 {
            let destination = event.directed().map(|directed| &directed.destination);
            let event = event.directed().map_or(event, |directed| &directed.event);
            let (stream, first, java_class) = match destination {
                None => (Arc::clone(&self.own.0), self.own.1, None),
                Some(Destination { aggregate, name, id }) => {
                    let stream = services.naming.stream(name, &id).unwrap_or_default();
                    let model = self.aggregates.get(&stream);
                    let model = model.filter(|(own, _)| own.definition.aggregate == *aggregate);
                    let (repository, revision) = model.ok_or_else(|| {
                        Error::configuration(format!(
                            "`{decision}` returned events `.on(..)` a `{name}` that is not among \
                             its models; take that aggregate as a `#[model]` parameter"
                        ))
                    })?;
                    (stream, *revision, repository.definition.java_class)
                }
            };
            let added = added.entry(Arc::clone(&stream)).or_default();
            let events = std::slice::from_ref(event);
            let events =
                repository::encode(services, &stream, first + *added, events, cause, java_class)?;
            *added += 1;
            size += events.iter().map(|event| event.data().size()).sum::<usize>();
            check_commit_size(0, size)?;
            encoded.extend(events);
        }
        for kind in encoded.iter().filter_map(AnyEvent::kind) {
            services.catalog.origins[kind].note_aggregate();
        }
        Ok(encoded)
    }
}
