//! Ways into the log that spare a search most of its reading, and one event in full.

use std::time::SystemTime;

use serde_json::{Value, json};

use crate::edge::Edge;
use crate::error::Error;
use crate::message::personal::sealed;
use crate::message::tag::Tag;
use crate::message::{AnyEvent, EventType, Position};
use crate::store::tags::TagQuery;
use crate::store::{Filter, LogRead, RecordedEvent};

/// A tag with more events of one type than this is searched for by reading that type.
const INDEXED_MATCHES: usize = 10_000;

/// Where the events with one tag are.
pub struct Tagged {
    tag: Tag,
    /// Matches the types that have the tag.
    pub filter: Filter,
    /// The ascending positions of all events that may have the tag, if the index gives few enough.
    pub positions: Option<Vec<Position>>,
}

/// A personal tag is neither shown nor searched for, since that would put its value in a URL.
fn is_plain_tag(event: &EventType, name: &str) -> bool {
    let mut fields = event.options.tags.iter().filter(|field| field.name == name).peekable();
    fields.peek().is_some() && fields.all(|field| !field.is_personal)
}

impl Edge {
    /// The stored names of the program's event types, its categories of aggregates, and the names of
    /// its tags.
    #[must_use]
    pub fn names(&self) -> Value {
        let types = || self.handle.engine.services.catalog.types().map(|(event, _)| event);
        let tags = types().flat_map(|event| {
            event
                .options
                .tags
                .iter()
                .map(|field| field.name)
                .filter(|name| is_plain_tag(event, name))
        });
        let sorted = |names: Vec<&str>| json!(std::collections::BTreeSet::from_iter(names));
        json!({
            "types": sorted(types().map(|event| event.name).collect()),
            "tags": sorted(tags.collect()),
            "categories": self.aggregates().map(|name| self.prefixed(name)).collect::<Value>(),
        })
    }

    /// A filter for the events of one type, under its aliases too.
    #[must_use]
    pub fn filter_of_type(&self, name: &str) -> Filter {
        let catalog = &self.handle.engine.services.catalog;
        let known = catalog.kind_named(name).map(|kind| Filter::of_type(catalog.event_type(kind)));
        known.unwrap_or_default().or_event_type(name)
    }

    /// A position, up to `newest`, after which the events are stamped later than `time`, if stamps
    /// rise along the log. A store whose positions have gaps gives `newest`.
    pub async fn position_at(&self, time: SystemTime, newest: Position) -> Result<Position, Error> {
        if self.store().tables().is_none() {
            return Ok(newest);
        }
        let (mut least, mut most) = (0, u64::from(newest));
        while least < most {
            let middle = most - (most - least) / 2;
            let read = LogRead::backward(middle.into(), Filter::all(), 1);
            match self.store().read_log(&read).await?.events.first() {
                Some(event) if event.data.timestamp() > time => most = middle - 1,
                _ => least = middle,
            }
        }
        Ok(least.into())
    }

    /// Looks a tag up in the indexes of the types that have it.
    pub async fn tagged(&self, name: &str, text: &str) -> Result<Tagged, Error> {
        let services = &self.handle.engine.services;
        let types = services.catalog.types().map(|(event, _)| event).enumerate();
        let types: Vec<_> = types.filter(|(_, event)| is_plain_tag(event, name)).collect();
        let mut fields = types.iter().flat_map(|(_, event)| event.options.tags);
        let field = fields.find(|field| field.name == name).ok_or_else(|| {
            Error::invalid(format!("no event has a tag {name:?} that is not personal"))
        })?;
        let tag = Tag::new(field.name, text.to_owned());
        let filters: Vec<_> = types.iter().map(|(_, event)| Filter::of_type(event)).collect();
        let query = |&(kind, _): &(usize, _)| {
            let index = std::sync::Arc::clone(services.tag_index(Some(kind))?);
            let tags = vec![index.row_tag(&tag)];
            Some(TagQuery { index, tags, after: Position::START, limit: INDEXED_MATCHES })
        };
        let mut positions = None;
        if let Some(queries) = types.iter().map(query).collect() {
            let found = services.tags()?.find_tagged(queries).await?.matches.into_iter();
            let lists: Vec<_> = found.flat_map(|one| [one.tagged, one.unindexed]).collect();
            if lists.iter().all(|list| list.len() < INDEXED_MATCHES) {
                let all = positions.insert(lists.concat());
                all.sort_unstable();
                all.dedup();
            }
        }
        Ok(Tagged { tag, filter: Filter::union(&filters), positions })
    }

    /// The events at the first of these ascending positions: at least one, and up to about 4 MiB.
    pub async fn read_at(&self, positions: &[Position]) -> Result<Vec<RecordedEvent>, Error> {
        Ok(self.handle.engine.services.tags()?.read_at(positions).await?)
    }

    /// Whether an event has the tag. One that does not decode has none.
    #[must_use]
    pub fn has_tag(event: &AnyEvent, tagged: &Tagged) -> bool {
        event.as_if_erased().tags().is_ok_and(|tags| tags.contains(&tagged.tag))
    }

    /// What a list leaves out of an event: its whole payload as JSON whichever codec wrote it, its
    /// tags, and why this program cannot read it.
    #[must_use]
    pub fn event_details(&self, event: &AnyEvent) -> Value {
        let catalog = &self.handle.engine.services.catalog;
        let blind = event.as_if_erased();
        let is_shown = |tag: &&Tag| {
            event.kind().is_some_and(|kind| is_plain_tag(catalog.event_type(kind), tag.name))
        };
        let tags = blind.tags().unwrap_or_default().iter().filter(is_shown);
        json!({
            "json": event.json().ok().and_then(|json| String::from_utf8(json).ok()),
            "tags": tags.map(|tag| json!([tag.name, tag.text])).collect::<Value>(),
            "isKnown": event.kind().is_some(),
            "error": event.kind().and(blind.tags().err()).map(|error| error.to_string()),
            "isOfAggregate": self.repository_of(event.stream()).is_some(),
        })
    }

    /// Opens one sealed value of this tenant, given as the text of its `$sealed` field. The result is
    /// JSON, or `None` if its subject is erased.
    pub async fn reveal(&self, text: &str) -> Result<Option<String>, Error> {
        let json = json!({ sealed::FIELD: text }).to_string();
        let keyring = &self.handle.engine.services.keyring;
        keyring.refresh().await?;
        let keys = keyring.keys(sealed::key_ids(json.as_bytes()).collect::<Vec<_>>()).await?;
        let plain = sealed::unsealed(json.as_bytes(), &keys, sealed::ERASED);
        let plain = String::from_utf8_lossy(&plain.map_err(Error::invalid)?).into_owned();
        Ok(Some(plain).filter(|plain| plain != sealed::ERASED))
    }
}
