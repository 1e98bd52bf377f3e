//! The events that one table keeps: those that wait for a row, and the past of each foreign key's
//! value. They are read a page at a time, so a long past takes no more memory than a short one.
//!
//! They are copies, not positions: no store reads many positions at once, and a view's database need
//! not be the log's.

use std::sync::Arc;
use std::task::{Poll, ready};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::connection::Connection;
use crate::error::Error;
use crate::limits::{PAGE_BYTES, PAGE_EVENTS};
use crate::message::{AnyEvent, Catalog, Position};
use crate::read_model::routing::{KeptEvent, first_after};
use crate::store::RecordedEvent;
use crate::store::tables::{OWNER, Paging, Record, TableChange};
use crate::view::layout::{Key, TableType};
use crate::view::query::read::{Hit, hits, with_values};
use crate::work::item::whole_event;

/// What a kept event or a page costs in memory, besides the event's bytes.
const OVERHEAD: usize = 300;
/// The sequence number of the record which says that a row has been removed. No event has it.
const REMOVED: u64 = 0;

/// Names a history: 0 and a row's key, or the number of a foreign key from 1 and a value.
pub(super) type Owner = Vec<u8>;

pub(super) fn owner_of_row(key: &[u8]) -> Owner {
    [&[0], key].concat()
}

pub(super) fn owner_of_value(foreign_key: usize, cell: &[u8]) -> Owner {
    [&[u8::try_from(foreign_key + 1).unwrap_or(u8::MAX)], cell].concat()
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredEvent {
    position: Position,
    group: usize,
    is_replay: bool,
    #[serde(with = "whole_event")]
    event: AnyEvent,
}

/// Consecutive stored events of one history.
#[derive(Default)]
struct Page {
    after: u64,
    events: Vec<KeptEvent>,
    is_last: bool,
    was_removed: bool,
}

/// What has happened to a history since it was last written.
#[derive(Default)]
struct Change {
    /// Whether the stored records are to go.
    replaces: bool,
    was_removed: bool,
    events: Vec<KeptEvent>,
}

#[derive(Default)]
pub(super) struct KeptEvents {
    pages: HashMap<Owner, Vec<Page>>,
    page_bytes: usize,
    changes: HashMap<Owner, Change>,
    pub changed_bytes: usize,
    /// The pages that rows wait for, each as its history and the sequence number that it follows.
    needs: HashSet<(Owner, u64)>,
}

fn record_key(owner: &[u8], sequence: u64) -> Key {
    [owner, &sequence.to_be_bytes()].concat()
}

impl KeptEvents {
    fn page(&mut self, owner: &Owner, after: u64) -> Poll<&Page> {
        let has_next = |page: &&Page| {
            page.after <= after && (page.is_last || first_after(&page.events, after).is_some())
        };
        match self.pages.get(owner).and_then(|pages| pages.iter().find(has_next)) {
            Some(page) => Poll::Ready(page),
            None => {
                self.needs.insert((owner.clone(), after));
                Poll::Pending
            }
        }
    }

    fn is_replaced(&self, owner: &Owner) -> bool {
        self.changes.get(owner).is_some_and(|change| change.replaces)
    }

    /// A history's first event after the sequence number `after`.
    pub(super) fn next(&mut self, owner: &Owner, after: u64) -> Poll<Option<KeptEvent>> {
        if !self.is_replaced(owner)
            && let Some(stored) = first_after(&ready!(self.page(owner, after)).events, after)
        {
            return Poll::Ready(Some(stored.clone()));
        }
        Poll::Ready(
            self.changes.get(owner).and_then(|one| first_after(&one.events, after)).cloned(),
        )
    }

    /// Whether the row of this history has ever been removed.
    pub(super) fn was_removed(&mut self, owner: &Owner) -> Poll<bool> {
        match self.changes.get(owner).filter(|change| change.replaces) {
            Some(change) => Poll::Ready(change.was_removed),
            None => self.page(owner, REMOVED).map(|page| page.was_removed),
        }
    }

    pub(super) fn push(&mut self, owner: Owner, kept: KeptEvent) {
        self.changed_bytes += kept.event.data().size() + OVERHEAD;
        self.changes.entry(owner).or_default().events.push(kept);
    }

    /// Drops the events that have waited for a row.
    pub(super) fn clear(&mut self, owner: Owner, was_removed: bool) {
        self.changed_bytes += OVERHEAD;
        self.changes.insert(owner, Change { replaces: true, was_removed, events: Vec::new() });
    }

    /// Reads at least one of the pages that rows wait for.
    pub(super) async fn load(
        &mut self,
        connection: &mut Connection<'_>,
        table: &TableType,
        catalog: &Arc<Catalog>,
    ) -> Result<(), Error> {
        let mut needs: Vec<_> = self.needs.drain().collect();
        needs.sort_unstable_by(|a, b| (a.1, &a.0).cmp(&(b.1, &b.0)));
        let Some((first, after)) = needs.first().cloned() else { return Ok(()) };
        if self.page_bytes > PAGE_BYTES * 2 {
            (self.pages, self.page_bytes) = (HashMap::default(), 0);
        }
        // The first pages of many histories come in one read, and any other page alone.
        let mut owners = vec![first.clone()];
        let mut paging = Paging { limit: PAGE_EVENTS * 4, ..Paging::default() };
        match after {
            0 => owners = needs.into_iter().filter(|need| need.1 == 0).map(|need| need.0).collect(),
            _ => paging.after = vec![first.clone(), record_key(&first, after)],
        }
        let select = with_values(&table.events, OWNER, owners.clone(), paging);
        let (found, may_go_on) = hits(connection.reader().await?, select, PAGE_BYTES).await?;
        let mut found = found.into_iter().peekable();
        let mut pages = Vec::new();
        for owner in owners {
            let mut page = Page { after, ..Page::default() };
            while let Some(hit) = found.next_if(|hit| hit.cells[0] == owner) {
                self.page_bytes += hit.size() + OVERHEAD;
                page.add(&hit, catalog).ok_or_else(|| table.damaged("has a damaged event"))?;
            }
            let is_last = !may_go_on || found.peek().is_some();
            // A removed row has no record besides the one that says so.
            page.is_last = is_last || page.was_removed;
            self.page_bytes += OVERHEAD;
            pages.push((owner, page));
            if !is_last {
                break;
            }
        }
        let events = pages.iter().flat_map(|(_, page)| &page.events).map(|kept| kept.event.clone());
        connection.attach_keys(&events.collect::<Vec<_>>()).await?;
        pages.into_iter().for_each(|(owner, page)| self.pages.entry(owner).or_default().push(page));
        Ok(())
    }

    /// Gives what is to be written, and from then on reads it from the store.
    pub(super) fn take_change(&mut self, table: &TableType) -> Result<TableChange, Error> {
        let mut deleted = Vec::new();
        let mut records = Vec::new();
        for (owner, change) in self.changes.drain() {
            let record = |sequence, data| Record {
                cells: vec![record_key(&owner, sequence), owner.clone()],
                data,
            };
            records.extend(change.was_removed.then(|| record(REMOVED, "null".to_owned())));
            for KeptEvent { sequence, event, group, is_replay } in change.events {
                let stored = StoredEvent { position: event.position(), group, is_replay, event };
                let json = serde_json::to_string(&stored)
                    .map_err(|cause| Error::encoding(cause.to_string()))?;
                records.push(record(sequence, json));
            }
            self.pages.remove(&owner);
            deleted.extend(change.replaces.then_some(owner));
        }
        self.changed_bytes = 0;
        Ok(TableChange { table: Arc::clone(&table.events), deleted: (OWNER, deleted), records })
    }
}

impl Page {
    fn add(&mut self, hit: &Hit, catalog: &Arc<Catalog>) -> Option<()> {
        let sequence = u64::from_be_bytes(*hit.cells.get(1)?.last_chunk()?);
        if sequence == REMOVED {
            self.was_removed = true;
            return Some(());
        }
        let StoredEvent { position, group, is_replay, event } =
            serde_json::from_str(&hit.data).ok()?;
        let recorded =
            RecordedEvent::new(event.stream(), event.revision(), position, event.data().clone());
        let event = AnyEvent::read(recorded, catalog);
        self.events.push(KeptEvent { sequence, event, group, is_replay });
        Some(())
    }
}
