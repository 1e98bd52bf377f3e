//! The records and index entries that a router has in memory, and its changes that are not stored
//! yet.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use futures_util::future::try_join;
use uuid::Uuid;

use super::associations::{EndedAssociation, Moment};
use super::draft::Draft;
use super::record::SagaRecord;
use super::saga_type::{SagaType, ended_associations};
use crate::clock::Micros;
use crate::error::Error;
use crate::message::position::Position;
use crate::processor::letters::Letter;
use crate::processor::worker::Worker;
use crate::store::{ExpectedVersion, Slot, SlotChange, SlotVersion, Slots};
use crate::work::Timer;

/// The most records in one read.
const RECORDS_AT_ONCE: usize = 2048;
/// How many index entries of a value are read with the window. The rest are read when an event
/// needs them.
const HINTS_AT_ONCE: usize = 16;
/// A window that holds this much is stored and emptied.
const WINDOW_BYTES: usize = 16 << 20;
/// About how much memory a record or a change takes besides its JSON.
const OVERHEAD: usize = 512;

/// A record in memory. One that is not stored is empty.
pub(super) struct OpenRecord {
    pub record: Arc<SagaRecord>,
    pub version: Option<SlotVersion>,
    /// About how many bytes the record has.
    pub size: usize,
    /// Changes with each step, and differs from that of any other entry.
    pub stamp: u64,
    /// Why the stored record cannot be read. Such a record is never written.
    pub damage: Option<Error>,
    pub is_changed: bool,
    /// Whether the next commit deletes the record.
    pub is_swept: bool,
    /// Whether the window that is open has use for the record.
    is_wanted: bool,
}

/// The keys of the records that may have one association, besides its own.
#[derive(Default)]
struct Hinted {
    keys: Vec<String>,
    is_whole: bool,
}

/// When a change is made, on a store that cannot make all at once.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// For a slot that leads to a record, so that a crash leaves nothing that cannot be found.
    BeforeRecords,
    AfterRecords,
}

pub(super) struct Window<'a> {
    pub sagas: &'a SagaType,
    pub worker: &'a Worker,
    pub ended: Slots<EndedAssociation>,
    /// The version of the router's fence, on a store with transactions.
    pub fence: Option<SlotVersion>,
    /// No event after this has been taken, by this router or an earlier one.
    pub reached: Position,
    /// The same, from when this router took over.
    pub reached_before: Position,
    pub entries: HashMap<String, OpenRecord>,
    /// The keys of the entries that have changed.
    pub changed: Vec<String>,
    /// The other changes, by kind and key.
    pub changes: BTreeMap<(Arc<str>, String), (Phase, SlotChange)>,
    /// Whether there is a change that has to be stored before anything is sent. The emptying of an
    /// outbox is not one, and waits for the next commit.
    pub has_steps: bool,
    pub has_letters: bool,
    /// Set if a commit has taken its changes and not stored them. Nothing may be sent after that.
    pub is_cut_short: bool,
    /// When the first of the new timers is due.
    pub next_due: Micros,
    /// False once `ended` is known to be empty.
    pub may_have_ended: bool,
    index: HashMap<String, Hinted>,
    /// The records that the window will need, in that order.
    upcoming: VecDeque<String>,
    bytes: usize,
    stamps: u64,
}

impl<'a> Window<'a> {
    pub(super) fn new(sagas: &'a SagaType, worker: &'a Worker, reached: Position) -> Self {
        Self {
            sagas,
            worker,
            ended: ended_associations(&worker.runner),
            fence: None,
            reached,
            reached_before: reached,
            entries: HashMap::default(),
            changed: Vec::new(),
            changes: BTreeMap::new(),
            has_steps: false,
            has_letters: false,
            is_cut_short: false,
            next_due: Micros::MAX,
            may_have_ended: true,
            index: HashMap::default(),
            upcoming: VecDeque::new(),
            bytes: 0,
            stamps: 0,
        }
    }

    /// Whether nobody else can change a record, so that one in memory stays true.
    pub(super) fn is_sole_writer(&self) -> bool {
        self.fence.is_some() && self.sagas.turn.is_none()
    }

    pub(super) fn is_clean(&self) -> bool {
        self.changed.is_empty() && self.changes.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes > WINDOW_BYTES
    }

    /// Reads the index for these association keys, with the records that they start and the
    /// `others`. Every step so far must have been committed.
    pub(super) async fn open(
        &mut self,
        values: Vec<String>,
        others: Vec<String>,
    ) -> Result<(), Error> {
        let values = distinct(values);
        let keys = distinct(values.iter().cloned().chain(others));
        // The records of the last window are kept for this one, which often has their answers.
        let keeps = self.is_sole_writer() && !self.is_full();
        self.retain(|entry| {
            keeps && entry.damage.is_none() && std::mem::take(&mut entry.is_wanted)
        });
        self.upcoming = keys.into();
        let wanted = self.take_upcoming(None);
        let sagas = self.sagas;
        let lists = sagas.index.list_prefixes(&values, HINTS_AT_ONCE);
        let (lists, slots) = try_join(lists, sagas.records.read_some(&wanted)).await?;
        self.add_records(wanted, slots);
        self.index.clear();
        for (value, hints) in values.into_iter().zip(lists) {
            let is_whole = hints.len() < HINTS_AT_ONCE;
            let keys = distinct(hints.into_iter().map(|hint| hint.value));
            self.upcoming.extend(keys.iter().cloned());
            self.index.insert(value, Hinted { keys, is_whole });
        }
        Ok(())
    }

    /// Drops the records that have not changed.
    pub(super) fn forget_records(&mut self) {
        self.retain(|_| false);
    }

    fn retain(&mut self, mut keeps: impl FnMut(&mut OpenRecord) -> bool) {
        self.entries.retain(|_, entry| keeps(entry) || entry.is_changed);
        self.bytes = self.entries.values().map(|entry| entry.size + OVERHEAD).sum();
    }

    /// The keys to read next: `first`, and then those that are coming up and not in memory.
    fn take_upcoming(&mut self, first: Option<&str>) -> Vec<String> {
        let mut keys: Vec<_> = first.map(str::to_owned).into_iter().collect();
        while keys.len() < RECORDS_AT_ONCE
            && let Some(key) = self.upcoming.pop_front()
        {
            match self.entries.get_mut(&key) {
                Some(entry) => entry.is_wanted = true,
                None => keys.push(key),
            }
        }
        distinct(keys)
    }

    /// `slots` may end early, and the keys without one stay upcoming.
    fn add_records(&mut self, mut keys: Vec<String>, slots: Vec<Option<Slot>>) {
        for key in keys.split_off(slots.len().min(keys.len())).into_iter().rev() {
            self.upcoming.push_front(key);
        }
        for (key, slot) in keys.into_iter().zip(slots) {
            let size = slot.as_ref().map_or(0, |slot| slot.data.len());
            let version = slot.as_ref().map(|slot| slot.version);
            let (record, damage) = match slot.map(|slot| self.sagas.records.decode(slot)) {
                Some(Ok(stored)) => (stored.value, None),
                other => (SagaRecord::default(), other.and_then(Result::err)),
            };
            self.bytes += size + OVERHEAD;
            self.stamps += 1;
            let entry = OpenRecord {
                record: Arc::new(record),
                version,
                size,
                stamp: self.stamps,
                damage,
                is_changed: false,
                is_swept: false,
                is_wanted: true,
            };
            self.entries.insert(key, entry);
        }
    }

    /// A record, which is read together with the upcoming ones if it is not in memory.
    pub(super) async fn load(&mut self, key: &str) -> Result<&OpenRecord, Error> {
        if !self.entries.contains_key(key) {
            let keys = self.take_upcoming(Some(key));
            let slots = self.sagas.records.read_some(&keys).await?;
            self.add_records(keys, slots);
        }
        self.entry(key)
    }

    /// Says that these records are needed next.
    pub(super) fn expect(&mut self, keys: impl DoubleEndedIterator<Item = String>) {
        keys.rev().for_each(|key| self.upcoming.push_front(key));
    }

    pub(super) fn entry(&self, key: &str) -> Result<&OpenRecord, Error> {
        self.entries.get(key).ok_or_else(Error::mismatch::<OpenRecord>)
    }

    /// Reads the rest of the index for an association key that many sagas share.
    pub(super) async fn complete_index(&mut self, value: &str) -> Result<(), Error> {
        let Some(hinted) = self.index.get_mut(value).filter(|hinted| !hinted.is_whole) else {
            return Ok(());
        };
        let mut listing = self.sagas.index.list(value).expecting(usize::MAX);
        while let Some(hint) = listing.next().await? {
            hinted.keys.push(hint.value);
        }
        *hinted = Hinted { keys: distinct(std::mem::take(&mut hinted.keys)), is_whole: true };
        let keys = hinted.keys.clone();
        self.expect(keys.into_iter());
        Ok(())
    }

    /// The keys of the other records that may have this association key. A step only ever adds to
    /// the end. `None` until the index is complete for it.
    pub(super) fn hinted(&self, value: &str) -> Option<&[String]> {
        self.index.get(value).filter(|hinted| hinted.is_whole).map(|hinted| &*hinted.keys)
    }

    /// A record to change, which the next commit writes.
    pub(super) fn edit(&mut self, key: &str) -> Result<&mut SagaRecord, Error> {
        let entry = self.entries.get_mut(key).ok_or_else(Error::mismatch::<OpenRecord>)?;
        entry.damage.clone().map_or(Ok(()), Err)?;
        if !std::mem::replace(&mut entry.is_changed, true) {
            self.changed.push(key.to_owned());
        }
        entry.is_swept = false;
        Ok(Arc::make_mut(&mut entry.record))
    }

    /// As [`Self::edit`], for a change that is stored before anything more is sent.
    pub(super) fn edit_for_step(&mut self, key: &str) -> Result<&mut SagaRecord, Error> {
        self.has_steps = true;
        self.stamps += 1;
        self.entries.get_mut(key).into_iter().for_each(|entry| entry.stamp = self.stamps);
        self.edit(key)
    }

    /// Has a record written again as it is, which fails any write that rests on an earlier read.
    pub(super) fn touch(&mut self, key: &str) -> Result<(), Error> {
        if self.entry(key)?.damage.is_none() {
            self.edit_for_step(key)?;
        }
        Ok(())
    }

    /// Has a record deleted, unless a later step changes it.
    pub(super) fn sweep(&mut self, key: &str) -> Result<(), Error> {
        let record = self.edit_for_step(key)?;
        *record = SagaRecord { spent: std::mem::take(&mut record.spent), ..SagaRecord::default() };
        self.entries.get_mut(key).into_iter().for_each(|entry| entry.is_swept = true);
        Ok(())
    }

    pub(super) fn apply(&mut self, key: &str, draft: Draft, moment: &Moment) -> Result<(), Error> {
        let is_tracked = self.worker.parked.lock().holds_any();
        let record = self.edit_for_step(key)?;
        let growth = draft.growth(record);
        let slots = draft.apply(record, key, moment, is_tracked);
        self.bytes += growth;
        self.entries.get_mut(key).into_iter().for_each(|entry| entry.size += growth);
        for (value, hint) in slots.hints {
            self.index.get_mut(&value).into_iter().for_each(|hinted| hinted.keys.push(key.into()));
            self.change(Phase::BeforeRecords, self.sagas.index.putting(hint, &key.to_owned())?);
        }
        for timer in slots.timers {
            self.put_timer(&timer)?;
        }
        for (key, ended) in slots.ended {
            self.may_have_ended = true;
            self.change(Phase::BeforeRecords, self.ended.putting(key, &ended)?);
        }
        Ok(())
    }

    pub(super) fn put_timer(&mut self, timer: &Timer) -> Result<(), Error> {
        self.next_due = self.next_due.min(timer.due);
        self.change(Phase::BeforeRecords, self.sagas.timers.slots.putting(timer.key(), timer)?);
        Ok(())
    }

    /// Stores a letter. With a `version`, the commit fails if the letter was discarded meanwhile.
    pub(super) fn put_letter(
        &mut self,
        letter: &Letter,
        version: Option<SlotVersion>,
    ) -> Result<(), Error> {
        let expected = version.map_or(ExpectedVersion::Any, ExpectedVersion::Exact);
        let change = self.worker.runner.letters.writing(letter.key(), expected, letter)?;
        let phase = if version.is_some() { Phase::AfterRecords } else { Phase::BeforeRecords };
        self.change(phase, change);
        self.has_steps = true;
        self.has_letters = true;
        self.worker.parked.lock().put(letter);
        Ok(())
    }

    pub(super) fn remove_letter(&mut self, id: Uuid) {
        self.change(Phase::AfterRecords, self.worker.runner.letters.removing(id.to_string()));
        self.has_letters = true;
        self.worker.parked.lock().remove(id);
    }

    /// The change that waits to be stored for the same slot as `like`.
    pub(super) fn pending_change(&self, like: &SlotChange) -> Option<&SlotChange> {
        self.changes.get(&(Arc::clone(&like.kind), like.key.clone())).map(|(_, change)| change)
    }

    /// Adds a change, in place of any earlier one to the same slot.
    pub(super) fn change(&mut self, phase: Phase, change: SlotChange) {
        self.bytes += change.size() + OVERHEAD;
        self.changes.insert((Arc::clone(&change.kind), change.key.clone()), (phase, change));
    }
}

pub(super) fn distinct(keys: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut seen = HashSet::default();
    keys.into_iter().filter(|key| seen.insert(key.clone())).collect()
}
