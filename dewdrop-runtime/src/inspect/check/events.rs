//! Checks every event of a log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::decode::Decoder;
use super::report::Findings;
use super::{Owner, Program};
use crate::component::remedies::{retired_in_streams, unknown_event_type, unowned_streams};
use crate::error::Error;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::message::naming::category_of;
use crate::message::personal::{KeyId, Keys};
use crate::store::{Filter, LogPages, LogRead, RecordedEvent, Store};

const PROGRESS_GAP: Duration = Duration::from_secs(2);

struct LogCheck {
    program: Arc<Program>,
    /// By stream prefix, with its dot.
    owners: HashMap<String, Owner>,
    decoder: Decoder,
    findings: Findings,
}

/// Checks the log as far as it reaches now, so that a busy application cannot keep the check going.
pub(super) async fn check_log(
    program: &Arc<Program>,
    store: &Arc<dyn Store>,
    owners: &[Owner],
    findings: Findings,
) -> Result<Findings, Error> {
    let end = store.head().await?;
    let tenant = owners.first().filter(|_| owners.len() == 1).and_then(|one| one.tenant.as_deref());
    tracing::info!(tenant, %end, "checking the log");
    let mut check = LogCheck {
        program: Arc::clone(program),
        owners: owners.iter().map(|owner| (owner.naming.category(""), owner.clone())).collect(),
        decoder: Decoder::default(),
        findings,
    };
    let read = LogRead::forward(Position::START, Filter::all(), PAGE_EVENTS);
    let mut pages = LogPages::new(&**store, read);
    let mut logged_at = Instant::now();
    let mut next = pages.next().await?;
    while let Some(page) = next {
        let position = page.next;
        pages.is_at_end |= position >= end;
        check.decoder.keys = check.keys_for(&page.events).await?;
        // One page is decoded while the next is read.
        let decoding = tokio::task::spawn_blocking(move || {
            page.events.iter().for_each(|event| check.check(event));
            check
        });
        next = pages.next().await?;
        let stopped = |error| Error::store(format!("the check did not finish: {error}"));
        check = decoding.await.map_err(stopped)?;
        if next.is_none() || logged_at.elapsed() >= PROGRESS_GAP {
            logged_at = Instant::now();
            let events = check.findings.counts.events;
            tracing::info!(tenant, events, %position, %end, "checked the log up to here");
        }
    }
    Ok(check.findings)
}

/// The stream prefix with its dot, and the rest of the category.
fn prefix_and_name(stream: &str) -> (&str, &str) {
    let category = category_of(stream);
    category.split_at(category.rfind('.').map_or(0, |dot| dot + 1))
}

impl LogCheck {
    /// The keys of these events' personal values, each from its own tenant.
    async fn keys_for(&mut self, events: &[RecordedEvent]) -> Result<Keys, Error> {
        let mut by_prefix = HashMap::<&str, Vec<KeyId>>::default();
        for RecordedEvent { stream, data, .. } in events {
            let add = |id| by_prefix.entry(prefix_and_name(stream).0).or_default().push(id);
            self.program.config.catalog.for_each_key_id(data, add);
        }
        let mut keys = Vec::new();
        for (prefix, ids) in by_prefix {
            let Some(owner) = self.owners.get(prefix) else { continue };
            keys.extend_from_slice(owner.keys(ids).await?.as_slice());
        }
        Ok(keys.into_iter().collect())
    }

    fn check(&mut self, event: &RecordedEvent) {
        let Self { program, owners, decoder, findings } = self;
        let (prefix, name) = prefix_and_name(&event.stream);
        let Some(owner) = owners.get(prefix) else {
            findings.counts.foreign_events += 1;
            return;
        };
        findings.counts.events += 1;
        let example = || {
            let RecordedEvent { stream, revision, position, .. } = event;
            let tenant = owner.described();
            format!("revision {revision} of the stream {stream:?}, at position {position}{tenant}")
        };
        let names = &program.contexts[owner.context].1;
        let retired = &program.config.settings.retired;
        if !names.has_category(name) && !retired.contains(name) {
            findings.add((name, "streams"), 1, || (unowned_streams(name), example()));
        }
        let catalog = &*program.config.catalog;
        let event_type = event.data.event_type();
        match catalog.kind_named(event_type) {
            Some(kind) => {
                let known = (catalog, catalog.event_type(kind));
                decoder.check_event(findings, known, &event.data, &example);
            }
            None if !names.needs_types_in(name) || names.needs_no_type(event_type) => {}
            None if !retired.contains(event_type) => {
                let describe = || (unknown_event_type(event_type), example());
                findings.add((event_type, "events"), 1, describe);
            }
            // Retiring a type does not make an aggregate pass over it.
            None if names.aggregates.contains_key(name) => {
                let describe = || (retired_in_streams(event_type, name), example());
                findings.add((event_type, name), 1, describe);
            }
            None => {}
        }
    }
}
