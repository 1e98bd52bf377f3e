//! Finds the aggregates and event types that the log has and the program lacks, without reading the
//! whole log.
//!
//! A SQL store lists its names from its indexes. For any other, each start adds its program's names
//! to a slot, and later programs look for events under the names that they lack.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::component::names::ProgramNames;
use crate::component::remedies::{unknown_event_type, unowned_streams};
use crate::error::Error;
use crate::handler::Services;
use crate::message::Position;
use crate::message::naming::category_of;
use crate::store::kinds::NAMES;
use crate::store::session::{Database, NameColumn};
use crate::store::{Filter, LogRead, RecordedEvent, Slots};

/// How many names of each kind a SQL store is asked for.
const MOST_LISTED: usize = 5000;
/// How many unknown names of each kind are looked up, and so reported.
const MOST_LOOKED_UP: usize = 50;
/// How many events under one name are read to find one that is this application's.
const EVENTS_READ: usize = 16;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Names {
    /// Without the stream prefix.
    categories: BTreeSet<String>,
    event_types: BTreeSet<String>,
}

/// A description of each aggregate and event type that has events, and is not among `own`.
pub(super) async fn unowned(services: &Services, own: &ProgramNames) -> Result<Vec<String>, Error> {
    let Services { naming, catalog, settings, store, .. } = services;
    let names = match store.database() {
        Some(database) => listed(services, database).await?,
        None => recorded(services, own).await?,
    };
    let mut problems = Vec::new();
    let is_unowned = |name: &&String| !own.has_category(name) && !settings.retired.contains(*name);
    let categories: Vec<_> = names.categories.iter().filter(is_unowned).collect();
    for name in categories.into_iter().take(MOST_LOOKED_UP) {
        if !first_events(services, Filter::default().or_category(naming.category(name)))
            .await?
            .is_empty()
        {
            problems.push(unowned_streams(name));
        }
    }
    let is_unknown = |name: &&String| {
        catalog.kind_named(name).is_none()
            && !own.needs_no_type(name)
            && !settings.retired.contains(*name)
    };
    let needs_types = |stream: &str| {
        naming.name_in(category_of(stream)).is_some_and(|name| own.needs_types_in(name))
    };
    let event_types: Vec<_> = names.event_types.iter().filter(is_unknown).collect();
    for name in event_types.into_iter().take(MOST_LOOKED_UP) {
        let events = first_events(services, Filter::default().or_event_type(name)).await?;
        if events.iter().any(|event| needs_types(&event.stream)) {
            problems.push(unknown_event_type(name));
        }
    }
    Ok(problems)
}

async fn first_events(services: &Services, filter: Filter) -> Result<Vec<RecordedEvent>, Error> {
    let read = LogRead::forward(Position::START, filter, EVENTS_READ);
    Ok(services.store.read_log(&read).await?.events)
}

async fn listed(services: &Services, database: &dyn Database) -> Result<Names, Error> {
    if services.feed.head() == Position::START {
        return Ok(Names::default());
    }
    let prefix = services.naming.category("");
    let categories = database.names(NameColumn::Category, &prefix, MOST_LISTED).await?;
    let categories = categories.iter().filter_map(|name| services.naming.name_in(name));
    let categories = categories.map(str::to_owned).collect();
    let event_types = database.names(NameColumn::EventType, "", MOST_LISTED).await?;
    Ok(Names { categories, event_types: event_types.into_iter().collect() })
}

/// The names of every release that has started on this store, now including this one's.
async fn recorded(services: &Services, own: &ProgramNames) -> Result<Names, Error> {
    let add_own = |names: &mut Names| {
        names.categories.extend(own.aggregates.keys().map(|&name| name.to_owned()));
        names.event_types.extend(services.catalog.types().map(|(event, _)| event.name.to_owned()));
    };
    let key = services.naming.category("all");
    Ok(Slots::new(&services.store, NAMES).update(&key, add_own).await?.1)
}
