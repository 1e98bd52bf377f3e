//! Indexes the events that were stored without their tags: before the tag was added, by an import,
//! or by a release that does not know it.
//!
//! The store keeps how far each index has got, with each page, so any node can go on from there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::handler::Services;
use crate::limits::PAGE_EVENTS;
use crate::message::catalog::Kind;
use crate::message::{AnyEvent, ByKind, Position};
use crate::store::tags::{Backfill, PersonalTags, TagIndex, TagQuery};
use crate::store::{Filter, LogRead, Page};

const PROGRESS_GAP: Duration = Duration::from_secs(2);
/// At start, this many of an index's oldest and newest events are looked for in it.
const CHECKED_EVENTS: usize = 16;

/// The index of each event type, for a program with this stream prefix.
pub(crate) fn indexes_of(services: &Services) -> ByKind<Arc<TagIndex>> {
    let mut indexes = ByKind::default();
    let prefix = services.naming.category("");
    for (kind, (event, _)) in services.catalog.types().enumerate() {
        let id = services.catalog.tags_hash(kind, &prefix).cast_signed();
        let types = event.stored_names().map(str::to_owned).collect();
        let personal = PersonalTags::of(event.options.tags, services.keyring.known_ring());
        *indexes.entry(kind) =
            Some(Arc::new(TagIndex { id, prefix: prefix.clone(), types, personal }));
    }
    indexes
}

pub(crate) struct Indexer {
    services: Arc<Services>,
    closing: CancellationToken,
    /// The indexes that some model needs, by id.
    entries: HashMap<i64, Entry>,
}

struct Entry {
    index: Arc<TagIndex>,
    event: &'static str,
    filter: Arc<Filter>,
    /// Whether it has been checked, and has reached the log's end once.
    is_ready: AtomicBool,
    is_queued: AtomicBool,
    /// Whether a run is under way that takes more than one page.
    is_building: watch::Sender<bool>,
    /// When the last run that succeeded began. One task at a time has the lock.
    last_run: Mutex<Option<Instant>>,
}

/// Ends `is_building`, also when a run is dropped.
struct Building<'a>(&'a watch::Sender<bool>);

impl Drop for Building<'_> {
    fn drop(&mut self) {
        self.0.send_replace(false);
    }
}

impl Indexer {
    pub(super) fn new<'a>(
        services: &Arc<Services>,
        closing: CancellationToken,
        indexes: impl Iterator<Item = (Kind, &'a Arc<TagIndex>)>,
    ) -> Arc<Self> {
        let entry = |(kind, index): (Kind, &Arc<TagIndex>)| {
            let event = services.catalog.event_type(kind);
            let entry = Entry {
                index: Arc::clone(index),
                event: event.name,
                filter: Arc::new(Filter::of_type(event)),
                is_ready: false.into(),
                is_queued: false.into(),
                is_building: watch::Sender::new(false),
                last_run: Mutex::default(),
            };
            (index.id, entry)
        };
        let entries = indexes.map(entry).collect();
        Arc::new(Self { services: Arc::clone(services), closing, entries })
    }

    pub(super) fn is_ready(&self, id: i64) -> bool {
        self.entries.get(&id).is_none_or(|entry| entry.is_ready.load(Ordering::Acquire))
    }

    pub(super) fn is_any_building(&self) -> bool {
        self.entries.values().any(|entry| *entry.is_building.borrow())
    }

    /// Returns once the long runs on these indexes have ended, in whatever way.
    pub(super) async fn wait_while_building(&self, ids: Vec<i64>) {
        for entry in ids.iter().filter_map(|id| self.entries.get(id)).collect::<Vec<_>>() {
            // The sender is the entry's, so the wait cannot fail.
            let _ = entry.is_building.subscribe().wait_for(|&is_building| !is_building).await;
        }
    }

    /// Starts on every index in the background.
    pub(crate) fn start(self: &Arc<Self>) {
        self.entries.keys().for_each(|&id| self.catch_up_later(id));
    }

    /// Returns once every index has reached the log's end.
    pub(crate) async fn ready(&self) -> Result<(), Error> {
        for id in self.entries.keys().copied().collect::<Vec<_>>() {
            if !self.is_ready(id) {
                self.catch_up(id).await?;
            }
        }
        Ok(())
    }

    pub(super) fn catch_up_later(self: &Arc<Self>, id: i64) {
        if self.entries.get(&id).is_none_or(|entry| entry.is_queued.swap(true, Ordering::AcqRel)) {
            return;
        }
        let indexer = Arc::clone(self);
        // Taken now, so that a run which ends before this task starts is not repeated.
        let asked = (Instant::now(), self.is_ready(id));
        self.services.follow(async move {
            let outcome = indexer.catch_up_as_asked(id, asked).await;
            indexer.entries[&id].is_queued.store(false, Ordering::Release);
            if let Some(error) = outcome.err().filter(|_| !indexer.closing.is_cancelled()) {
                tracing::warn!(%error, "an index of tags is behind, until a decision needs it");
            }
        });
    }

    /// Indexes the events that are stored by now.
    pub(super) async fn catch_up(&self, id: i64) -> Result<(), Error> {
        self.catch_up_as_asked(id, (Instant::now(), self.is_ready(id))).await
    }

    /// As `catch_up`, for a call that was made at `asked`, when the index `was_ready` or not.
    async fn catch_up_as_asked(
        &self,
        id: i64,
        (asked, was_ready): (Instant, bool),
    ) -> Result<(), Error> {
        let Some(entry) = self.entries.get(&id) else { return Ok(()) };
        let run = async {
            let mut last_run = entry.last_run.lock().await;
            if last_run.is_some_and(|began| !was_ready || began > asked) {
                return Ok(());
            }
            let began = Instant::now();
            if last_run.is_none() {
                self.check(entry).await?;
            }
            self.fill(entry).await?;
            *last_run = Some(began);
            entry.is_ready.store(true, Ordering::Release);
            Ok(())
        };
        // A command that is under way at shutdown may still need a short run, but not a long one.
        let limit = async {
            self.closing.cancelled().await;
            tokio::time::sleep(PROGRESS_GAP).await;
        };
        let outcome = tokio::select! { biased; outcome = run => outcome, () = limit => Err(Error::shut_down()) };
        outcome.map_err(|error: Error| {
            error.during(format_args!("cannot index the tags of `{}`", entry.event))
        })
    }

    async fn fill(&self, entry: &Entry) -> Result<(), Error> {
        let Services { store, tenant, .. } = &*self.services;
        let (event, tenant) = (entry.event, tenant.as_deref());
        let tags = self.services.tags()?;
        let head = store.head().await?;
        let lag = metrics::gauge!("dewdrop_tag_index_lag", "event" => event, "tenant" => self.services.tenant_name().to_owned());
        let mut reported: Option<Instant> = None;
        let _building = Building(&entry.is_building);
        loop {
            let after = tags.indexed_to(entry.index.id).await?;
            lag.set(u64::from(head).saturating_sub(after.into()) as f64);
            if after >= head {
                break;
            }
            let read = LogRead::forward(after, Arc::clone(&entry.filter), PAGE_EVENTS);
            let page = store.read_log(&read).await?;
            // With nothing to index, a node that may only read gets ready too.
            if page.is_last && page.events.is_empty() && reported.is_none() {
                lag.set(0.0);
                break;
            }
            if !page.is_last && reported.is_none_or(|at| at.elapsed() >= PROGRESS_GAP) {
                let percent = u64::from(after).saturating_mul(100) / u64::from(head);
                tracing::info!(tenant, event, %after, %head, "indexing tags: {percent}% done");
                reported = Some(Instant::now());
                entry.is_building.send_replace(true);
            }
            let to = page.next;
            let mut rows = Vec::new();
            let events = self.own_events(entry, page).await?;
            for event in &events {
                rows.extend(
                    entry
                        .index
                        .row_tags(event.tags()?)
                        .into_iter()
                        .map(|tag| (tag, event.position())),
                );
            }
            rows.sort_unstable();
            tags.backfill(Backfill { index: entry.index.id, rows, after, to }).await?;
            self.services.remove_erased_tags(&events).await;
            tokio::task::yield_now().await;
        }
        if reported.is_some() {
            tracing::info!(tenant, event, "indexing tags: done");
        }
        Ok(())
    }

    /// Looks for some events in the index, since its id cannot show every change to users' code.
    async fn check(&self, entry: &Entry) -> Result<(), Error> {
        let tags = self.services.tags()?;
        let indexed_to = tags.indexed_to(entry.index.id).await?;
        if indexed_to == Position::START {
            return Ok(());
        }
        let mut queries = Vec::new();
        for read in [
            LogRead::forward(Position::START, Arc::clone(&entry.filter), CHECKED_EVENTS),
            LogRead::backward(indexed_to, Arc::clone(&entry.filter), CHECKED_EVENTS),
        ] {
            let page = self.services.store.read_log(&read).await?;
            let events = self.own_events(entry, page).await?;
            for event in events.iter().filter(|event| event.position() <= indexed_to) {
                let after = (u64::from(event.position()) - 1).into();
                let tags = event.tags()?.iter().map(|tag| entry.index.row_tag(tag)).collect();
                let query = TagQuery { index: Arc::clone(&entry.index), tags, after, limit: 1 };
                queries.push(query);
            }
        }
        let found = tags.find_tagged(queries.clone()).await?;
        let is_there = |(query, found): (&TagQuery, &crate::store::tags::Matches)| {
            let position = (u64::from(query.after) + 1).into();
            found.tagged.contains(&position) || found.unindexed.contains(&position)
        };
        if queries.iter().zip(&found.matches).all(is_there) {
            return Ok(());
        }
        Err(Error::configuration(
            "stored events now give other tags than they were indexed with, as after a change to a \
             tag's function or `Display`; raise the number in `#[tag(version = ..)]` to index them again",
        ))
    }

    async fn own_events(&self, entry: &Entry, page: Page) -> Result<Vec<AnyEvent>, Error> {
        let events = page.events.into_iter();
        let own = events.filter(|event| entry.index.has(&event.stream, event.data.event_type()));
        self.services.readable(own).await
    }
}
