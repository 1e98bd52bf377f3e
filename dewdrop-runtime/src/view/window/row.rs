//! One row in a window's memory, and its way through a run of events.

use std::task::Poll;

use super::kept::{KeptEvents, Owner, owner_of_row, owner_of_value};
use super::run::{Run, cannot_apply};
use crate::error::Error;
use crate::handler::Delivery;
use crate::message::{AnyEvent, Erased};
use crate::panics;
use crate::read_model::routing::{Backlog, Entry, Held, Histories, KeptEvent, Missing};
use crate::store::tables::{Record, TableChange};
use crate::view::layout::{Encoded, Image, Key, TableType};

/// What a row costs in memory, besides its JSON.
const OVERHEAD: usize = 300;

/// A row, or the knowledge that a key has none.
#[derive(Default)]
pub(super) struct Row {
    pub value: Option<Box<Erased>>,
    /// The history of its value in each foreign key.
    pub held: Vec<Owner>,
    /// The last sequence number of the last run that it has been through.
    pub applied: u64,
    pub stored: Stored,
    /// The bytes of the events that have changed it since it was written, and the last of those.
    pub change: Option<(usize, Option<AnyEvent>)>,
}

/// What the store has under a row's key.
#[derive(Default, PartialEq)]
pub(super) enum Stored {
    #[default]
    Nothing,
    Row(Image),
    Unknown,
}

impl Row {
    pub(super) fn read(
        table: &TableType,
        key: &[u8],
        applied: &[u8],
        json: String,
        value: Box<Erased>,
    ) -> Result<Self, Error> {
        let applied = applied.try_into().map_err(|_| table.damaged("has no sequence number"))?;
        let stored = Stored::Row(table.image(key, &*value, json)?);
        let mut row = Self { applied: u64::from_be_bytes(applied), stored, ..Self::default() };
        row.set(table, Some(value)).map(|()| row)
    }

    /// Replaces the value. No past event is brought for its foreign keys.
    pub(super) fn set(
        &mut self,
        table: &TableType,
        value: Option<Box<Erased>>,
    ) -> Result<(), Error> {
        self.held.clear();
        for value in value.iter() {
            for (index, &(column, _)) in table.row.shape.foreign.iter().enumerate() {
                self.held.push(owner_of_value(index, &table.cell(&**value, column)?));
            }
        }
        self.value = value;
        Ok(())
    }

    pub(super) fn note_change(&mut self, bytes: usize, event: Option<&AnyEvent>) {
        let before = self.change.take().map_or(0, |(bytes, _)| bytes);
        self.change = Some((before + bytes, event.cloned()));
    }

    /// Names the last event that has changed the row, in an error about its new value.
    pub(super) fn blame(&self, error: Error) -> Error {
        let event = self.change.as_ref().and_then(|(_, event)| event.as_ref());
        event.map_or_else(|| error.clone(), |event| cannot_apply(event, &error))
    }

    /// About what it takes in memory. A row is taken to grow by the payloads of its events.
    pub(super) fn size(&self) -> usize {
        let stored = match &self.stored {
            Stored::Row(Image { json, items }) => {
                json.len() * 2 + items.iter().map(Vec::len).sum::<usize>() * OVERHEAD
            }
            Stored::Nothing | Stored::Unknown => 0,
        };
        OVERHEAD + stored + self.change.as_ref().map_or(0, |(bytes, _)| *bytes)
    }
}

/// What the rows of one run share.
#[derive(Clone, Copy)]
pub(super) struct RunContext<'a> {
    pub table: &'a TableType,
    pub run: &'a Run,
    /// The delivery of one of the run's events, for what all deliveries have in common.
    pub delivery: Delivery<'a>,
}

/// A row that is being taken through a run. It stops wherever it needs kept events from the store,
/// so that those of many rows can be read together.
pub(super) struct RowTask {
    pub key: Key,
    pub row: Row,
    /// The index of the run's next event. The backlog belongs to the one before.
    next: usize,
    backlog: Option<Backlog<Owner>>,
    /// Whether the backlog has events that waited for the row.
    takes_waiting: bool,
}

struct RowHistories<'a> {
    table: &'a TableType,
    kept: &'a mut KeptEvents,
    held: &'a mut [Owner],
    /// The sequence number of the event that is being applied. The run's later events are kept already.
    up_to: u64,
    /// The size of the past events that have been brought.
    bytes: usize,
}

impl Histories for RowHistories<'_> {
    type Id = Owner;

    fn foreign_keys(&self) -> usize {
        self.held.len()
    }

    fn follow(&mut self, foreign_key: usize, entry: &Erased) -> Result<Held<Owner>, Error> {
        let (column, _) = self.table.row.shape.foreign[foreign_key];
        let now = owner_of_value(foreign_key, &self.table.cell(entry, column)?);
        if self.held[foreign_key] == now {
            return Ok(Held::Unchanged);
        }
        self.held[foreign_key].clone_from(&now);
        Ok(Held::Changed(self.table.handlers.goes_by(foreign_key).then_some(now)))
    }

    fn next(&mut self, history: &Owner, after: u64) -> Poll<Option<KeptEvent>> {
        self.kept.next(history, after).map(|next| {
            let next = next.filter(|kept| kept.sequence <= self.up_to);
            next.inspect(|kept| self.bytes += kept.event.payload().len())
        })
    }
}

impl RowTask {
    pub(super) fn new(key: Key, row: Row) -> Self {
        Self { key, row, next: 0, backlog: None, takes_waiting: false }
    }

    /// Applies the run's events that reach the row. It is pending until `kept` has been loaded.
    pub(super) fn advance(
        &mut self,
        context: RunContext<'_>,
        kept: &mut KeptEvents,
    ) -> Result<Poll<()>, Error> {
        let name = (context.table.row.rust_name)();
        panics::catch(name, || self.apply_rest(context, kept)).flatten().map_err(|error| {
            let current = context.run.events.get(self.next.saturating_sub(1));
            current.map_or_else(|| error.clone(), |current| cannot_apply(&current.event, &error))
        })
    }

    fn apply_rest(
        &mut self,
        context: RunContext<'_>,
        kept: &mut KeptEvents,
    ) -> Result<Poll<()>, Error> {
        let RunContext { table, run, .. } = context;
        let own = run.by_key.get(&self.key);
        let indexes = own.map_or(&[][..], |own| &own.indexes);
        while self.settle(context, kept, false)?.is_ready() {
            let next_own =
                indexes.get(indexes.partition_point(|&index| index < self.next)).copied();
            let next = next_own.into_iter().chain(run.next_for(&self.row.held, self.next)).min();
            let Some(index) = next else { return Ok(Poll::Ready(())) };
            let event = &run.events[index];
            let mut waiting = None;
            if self.row.value.is_none() {
                let owner = owner_of_row(&self.key);
                let mut was_removed = false;
                if table.handlers.can_wait() {
                    let Poll::Ready(removed) = kept.was_removed(&owner) else { break };
                    was_removed = removed;
                    waiting =
                        matches!(kept.next(&owner, 0), Poll::Ready(Some(_))).then(|| owner.clone());
                }
                match table.handlers.for_kept(event)?.if_missing(was_removed) {
                    Missing::Create => {
                        self.row.value =
                            own.and_then(|own| (table.row.clone)(own.blank.as_deref()?));
                        self.row.held = vec![Owner::new(); table.row.shape.foreign.len()];
                    }
                    Missing::Wait => kept.push(owner, event.clone()),
                    Missing::Discard => {}
                }
            }
            self.next = index + 1;
            if self.row.value.is_some() {
                self.takes_waiting = waiting.is_some();
                self.backlog = Some(Backlog::new(waiting));
                if self.settle(context, kept, true)?.is_pending() {
                    break;
                }
            }
        }
        Ok(Poll::Pending)
    }

    /// Works off the backlog of the current event, and first applies that event if it `is_new`.
    fn settle(
        &mut self,
        context: RunContext<'_>,
        kept: &mut KeptEvents,
        is_new: bool,
    ) -> Result<Poll<()>, Error> {
        let RunContext { table, run, delivery } = context;
        let Some((backlog, entry)) = self.backlog.as_mut().zip(self.row.value.as_deref_mut())
        else {
            return Ok(Poll::Ready(()));
        };
        let current = &run.events[self.next - 1];
        let held = &mut self.row.held;
        let mut histories = RowHistories { table, kept, held, up_to: current.sequence, bytes: 0 };
        let mut outcome = Poll::Ready(Entry::Kept);
        if is_new {
            let own =
                Delivery { added_metadata: delivery.added_metadata, ..current.delivery(delivery) };
            let group = table.handlers.for_kept(current)?;
            outcome = Poll::Ready(backlog.apply(entry, group, own, &mut histories)?);
            histories.bytes += current.event.payload().len();
        }
        if outcome == Poll::Ready(Entry::Kept) {
            outcome = backlog.settle(entry, &table.handlers, delivery, &mut histories)?;
        }
        let bytes = histories.bytes;
        self.row.note_change(bytes, Some(&current.event));
        let Poll::Ready(outcome) = outcome else { return Ok(Poll::Pending) };
        self.backlog = None;
        let is_removed = outcome == Entry::Removed;
        if is_removed {
            self.row.set(table, None)?;
        }
        if self.takes_waiting || (is_removed && table.handlers.can_wait()) {
            kept.clear(owner_of_row(&self.key), is_removed);
        }
        Ok(Poll::Ready(()))
    }
}

impl Row {
    /// Adds what the store lacks of this row to the changes of its table and of its tables of items,
    /// and gives the records that lead to it from its personal values' keys. `encoded` is its value's.
    pub(super) fn write(
        &mut self,
        table: &TableType,
        key: &Key,
        encoded: Option<Encoded>,
        rows: &mut TableChange,
        items: &mut [TableChange],
    ) -> Result<Vec<Record>, Error> {
        let (json, as_stored) = encoded.map(|one| (one.json, one.as_stored)).unzip();
        let as_stored = as_stored.flatten();
        let value = as_stored.as_deref().or(self.value.as_deref());
        let new = match value.zip(json) {
            // It could not be found by its new key, and a `put` would store it a second time.
            Some((value, _)) if table.key_in(value)? != *key => {
                return Err(Error::encoding(format!(
                    "a handler has changed the primary key of a row of {table}; leave that field as \
                     Dewdrop sets it"
                )));
            }
            Some((value, json)) => Stored::Row(table.image(key, value, json)?),
            None => Stored::Nothing,
        };
        if new == self.stored {
            return Ok(Vec::new());
        }
        match (&new, value) {
            (Stored::Row(image), Some(value)) => {
                rows.records.push(table.record(key, value, self.applied, image.json.clone())?);
            }
            _ => rows.deleted.1.push(key.clone()),
        }
        for (index, change) in items.iter_mut().enumerate() {
            let old = self.stored.items(index);
            if old != new.items(index) {
                change.deleted.1.extend(old.is_none_or(|old| !old.is_empty()).then(|| key.clone()));
                change.records.extend_from_slice(new.items(index).unwrap_or_default());
            }
        }
        let key_records = table.key_records(key, self.stored.json(), new.json());
        self.stored = new;
        Ok(key_records)
    }
}

impl Stored {
    /// Empty if there is none, or it is not known.
    fn json(&self) -> &str {
        if let Self::Row(image) = self { &image.json } else { "" }
    }

    /// The records in one table of items, if they are known.
    fn items(&self, table: usize) -> Option<&[Record]> {
        match self {
            Self::Nothing => Some(&[]),
            Self::Row(image) => Some(&image.items[table]),
            Self::Unknown => None,
        }
    }
}
