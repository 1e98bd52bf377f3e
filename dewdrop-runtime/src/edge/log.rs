//! Events that come from outside, and events as the outside may see them.

use std::sync::Arc;

use super::calls::with_wire_names;
use super::{Call, Edge};
use crate::api::sending::encode_published;
use crate::api::streams::commit;
use crate::component::exposure::ExposedKind;
use crate::error::Error;
use crate::handler::MessageKind;
use crate::limits::EVENT_BYTES;
use crate::message::naming::OUTSIDE;
use crate::message::personal::Form;
use crate::message::{AnyEvent, Position, Stamp};
use crate::store::{EventData, ExpectedRevision, Filter, RecordedEvent};

/// An event that has no Rust type, and where it goes.
pub struct OutsideEvent<'a> {
    /// The stream's category. It starts with `_`, which no aggregate's name does.
    pub category: &'static str,
    /// The rest of the stream's name.
    pub id: &'a str,
    /// The event's stored type.
    pub event_type: &'a str,
    /// Metadata under Dewdrop's own keys.
    pub notes: &'a [(&'static str, &'a str)],
}

/// An event that is checked and encoded, and not yet stored.
pub struct Draft {
    stream: Arc<str>,
    event: AnyEvent,
}

impl Edge {
    /// The stored type of an outside event of this name.
    #[must_use]
    pub fn outside_type(name: &str) -> String {
        format!("{OUTSIDE}{name}")
    }

    /// Whether an event came from outside, and has no type in the application.
    #[must_use]
    pub fn is_outside(event: &AnyEvent) -> bool {
        event.event_type().starts_with(OUTSIDE)
    }

    /// Whether the application has an event type of this name.
    #[must_use]
    pub fn knows_event(&self, name: &str) -> bool {
        self.handle.engine.services.catalog.kind_named(name).is_some()
    }

    /// Checks and encodes an exposed event. Fails unless the outside may publish the event.
    pub async fn draft_exposed(&self, call: Call<'_>) -> Result<Draft, Error> {
        let (events, broken) = call.decode(self.publishable(call.name).await?.decode)?;
        broken.validate().map_err(|violations| {
            match self.exposure(MessageKind::Event, call.name) {
                Some(exposure) => with_wire_names(violations.into(), exposure.wire_type),
                None => violations.into(),
            }
        })?;
        let context = self.handle.context(None, call.metadata());
        context.metadata.check()?;
        let keyring = &self.handle.engine.services.keyring;
        let event = keyring.with_keys(|| encode_published(&events, &context)).await??;
        // The draft leaves out the decoded value, since a list of drafts would hold a thousand such
        // values.
        let draft = self.draft(event.stream().into(), event.data().clone());
        draft.event.carry(event.keys().clone());
        Ok(draft)
    }

    /// The draft of an outside event, whose payload is stored as it is.
    pub fn draft_outside(
        &self,
        call: Call<'_>,
        outside: &OutsideEvent<'_>,
    ) -> Result<Draft, Error> {
        let context = self.handle.context(None, call.metadata());
        context.metadata.check()?;
        if call.json.len() > EVENT_BYTES {
            return Err(Error::invalid(format!("an event has at most {EVENT_BYTES} bytes")));
        }
        let stream = self.stream_named(outside.category, outside.id)?;
        let mut stamp =
            Stamp::new(context.correlation_id(), context.message_id(), &context.metadata);
        outside.notes.iter().for_each(|(key, value)| stamp.add(key, *value));
        let data = EventData::new(
            crate::random::id(),
            outside.event_type,
            context.timestamp(),
            call.json,
            &stamp.into_json(),
        );
        Ok(self.draft(stream, data))
    }

    fn draft(&self, stream: Arc<str>, data: EventData) -> Draft {
        let event = self.event(RecordedEvent::new(Arc::clone(&stream), 0, Position::START, data));
        Draft { stream, event }
    }

    /// Stores a draft. `permit` is kept until the append ends, even if the caller hangs up.
    pub async fn append(
        &self,
        draft: Draft,
        expected: ExpectedRevision,
        permit: impl Send + 'static,
    ) -> Result<Position, Error> {
        let event = draft.event.clone();
        commit(&self.handle, None, draft.stream, expected, vec![draft.event], permit).await?;
        Ok(event.position())
    }

    pub(super) fn stream_named(&self, category: &str, id: &str) -> Result<Arc<str>, Error> {
        self.handle.engine.services.naming.stream(category, &id).map_err(Error::invalid)
    }

    /// One page of a stream: up to `count` events from revision `from` on, and whether the stream
    /// ends there.
    pub async fn read(
        &self,
        category: &str,
        id: &str,
        from: u64,
        count: usize,
    ) -> Result<(Vec<AnyEvent>, bool), Error> {
        let page = self.store().read_stream(&self.stream_named(category, id)?, from, count).await?;
        let is_last = page.is_last || page.events.is_empty();
        Ok((self.handle.engine.services.readable(page.events).await?, is_last))
    }

    /// A stored event, with the application's types. Its personal values stay sealed.
    #[must_use]
    pub fn event(&self, recorded: RecordedEvent) -> AnyEvent {
        AnyEvent::read(recorded, &self.handle.engine.services.catalog)
    }

    /// The categories of the tenant's aggregates.
    pub fn aggregates(&self) -> impl Iterator<Item = &'static str> {
        self.handle.engine.aggregates.iter().map(|cells| cells.repository.definition.name)
    }

    /// An event's name on the wire, if the outside may see it.
    #[must_use]
    pub fn wire_name<'a>(&self, event: &'a AnyEvent) -> Option<&'a str> {
        let engine = &self.handle.engine;
        let exposed = event.kind().and_then(|kind| {
            engine.exposed.events.get(&engine.services.catalog.event_type(kind).id)
        });
        event.event_type().strip_prefix(OUTSIDE).or(exposed.copied())
    }

    /// An event's payload: as JSON at its current version if the application knows its type, or
    /// else as stored.
    pub fn wire_payload(&self, event: &AnyEvent) -> Result<Vec<u8>, Error> {
        event.without_unsealed_values(Self::current_payload(event)?)
    }

    fn current_payload(event: &AnyEvent) -> Result<Vec<u8>, Error> {
        match event.kind().filter(|_| !Self::is_outside(event)) {
            Some(_) => event.current_json(),
            None => Ok(event.payload().to_vec()),
        }
    }

    /// As [`Edge::wire_payload`], for a caller who has asked: personal values are plain, or `null`.
    pub fn answer_payload(&self, event: &AnyEvent) -> Result<Vec<u8>, Error> {
        event.with_opened_values(Self::current_payload(event)?, Form::Answer)
    }

    /// How many of an event's subjects are erased. Its [`Edge::answer_payload`] changes only with that.
    #[must_use]
    pub fn erased_subjects(event: &AnyEvent) -> usize {
        event.keys().as_slice().iter().filter(|key| key.is_erased()).count()
    }

    /// An event's metadata, the framework's own keys included.
    #[must_use]
    pub fn metadata_of(event: &AnyEvent) -> std::collections::BTreeMap<String, String> {
        event.all_metadata().entries().clone()
    }

    /// A filter for the events that the outside knows by these names; with no names, for all
    /// events.
    #[must_use]
    pub fn filter_for(&self, names: &[String]) -> Filter {
        let filters = names.iter().map(|name| {
            match self.exposure(MessageKind::Event, name).map(|one| one.kind) {
                Some(ExposedKind::Event(exposed)) => Filter::of_type(&exposed.event),
                _ => Filter::default().or_event_type(Self::outside_type(name)),
            }
        });
        if names.is_empty() { Filter::all() } else { Filter::union(&filters.collect::<Vec<_>>()) }
    }
}
