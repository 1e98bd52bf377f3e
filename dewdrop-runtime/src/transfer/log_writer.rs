//! Writes a sequence of events to a store's log, resuming where an earlier run stopped.
//!
//! The log itself is the record of progress: it is always a prefix of the sequence.

use std::sync::Arc;
use std::time::Duration;

use super::line::LogLine;
use super::log_reader::LogReader;
use super::slots;
use crate::error::Error;
use crate::message::Position;
use crate::store::kinds::TRANSFER;
use crate::store::session::Database;
use crate::store::unfinished::{self, IMPORT};
use crate::store::{Access, Append, ExpectedRevision, Filter, Store};

/// KurrentDB takes 1 MiB in one append, unless it is set up for more.
pub(super) const APPEND_BYTES: usize = 512 << 10;
/// About what a record takes besides its payload and metadata.
pub(super) const RECORD_BYTES: usize = 256;
const PATIENCE: Duration = Duration::from_secs(30);

/// An event's position and its revision.
type Place = (Position, u64);

/// Writes a sequence of events to a store that is empty, or that holds a prefix of the sequence.
pub struct LogWriter<'a> {
    store: &'a dyn Store,
    /// Reads the store's events that have not yet been matched with the sequence.
    stored: LogReader<'a>,
    /// Whether the store's events may have other payloads than the sequence's, which are sealed on their way.
    pub(super) goes_by_id: bool,
    last: Position,
    present: u64,
    written: u64,
}

impl<'a> LogWriter<'a> {
    /// A writer at the start of the sequence.
    pub fn new(store: &'a dyn Store) -> Self {
        let stored = LogReader::new(store, Position::START, Filter::all());
        Self { store, stored, goes_by_id: false, last: Position::START, present: 0, written: 0 }
    }

    /// How many events the store had already, and how many this writer has written.
    #[must_use]
    pub fn counts(&self) -> (u64, u64) {
        (self.present, self.written)
    }

    /// Takes the next events of the sequence, and writes those that the store lacks.
    ///
    /// # Errors
    /// If the store has other events, or fails.
    pub async fn take(&mut self, entries: &[LogLine]) -> Result<(), Error> {
        let present = self.pass_over(entries).await?.len();
        if self.written == 0 && present < entries.len() {
            slots::put(self.store, TRANSFER, IMPORT, br#"{"isDone":false}"#).await?;
        }
        self.write(&entries[present..]).await.map(drop)
    }

    /// Ends an import. Until then, no application starts on the store.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn finish(&mut self) -> Result<(), Error> {
        // If the store has more events than the file, the unfinished import was of another file.
        if unfinished::transfer_into(self.store).await? == Some(IMPORT) && !self.has_more().await? {
            unfinished::accept(self.store).await?;
        }
        Ok(())
    }

    /// Skips the leading `entries` that the store has already, and returns their places. Fails if
    /// the store has a different event.
    pub(super) async fn pass_over(&mut self, entries: &[LogLine]) -> Result<Vec<Place>, Error> {
        let mut places = Vec::new();
        for entry in entries {
            let Some(stored) = self.stored.event().await? else { break };
            if !(entry.is(&stored) || self.goes_by_id && entry.data.id() == stored.data.id()) {
                return Err(Error::conflict(format!(
                    "the target holds other events, so nothing was written: its event number \
                         {} is {} in {:?}, which differs from {} in {:?}; use an empty store",
                    self.present + 1,
                    stored.data.id(),
                    stored.stream,
                    entry.data.id(),
                    entry.stream,
                )));
            }
            places.push((stored.position, stored.revision));
            (self.last, self.present) = (stored.position, self.present + 1);
        }
        Ok(places)
    }

    /// Whether the store has events after the whole sequence.
    pub(super) async fn has_more(&mut self) -> Result<bool, Error> {
        let mut rest = LogReader::new(self.store, self.last, Filter::all()).expecting(1);
        Ok(rest.event().await?.is_some())
    }

    /// Appends `entries` after the store's last event, and returns their places.
    pub(super) async fn write(&mut self, entries: &[LogLine]) -> Result<Vec<Place>, Error> {
        if entries.is_empty() {
            return Ok(Vec::new());
        }
        let places = match self.store.database() {
            Some(database) => self.write_at_once(database, entries).await,
            None => self.write_in_turn(entries).await,
        }?;
        self.last = places.last().map_or(self.last, |last| last.0);
        self.written += entries.len() as u64;
        Ok(places)
    }

    async fn write_at_once(
        &self,
        database: &dyn Database,
        entries: &[LogLine],
    ) -> Result<Vec<Place>, Error> {
        let mut session = database.begin(Access::Write, PATIENCE).await?;
        let appended = session.append_all(appends(entries)).await?;
        let places: Vec<_> = appended
            .into_iter()
            .flat_map(|done| done.positions.into_iter().zip(done.first_revision..))
            .collect();
        // A SQL store's positions have no gaps, so a gap shows another writer.
        if places.first().map(|first| first.0) != Some((u64::from(self.last) + 1).into()) {
            session.roll_back().await?;
            return Err(another_writer());
        }
        session.commit().await?;
        Ok(places)
    }

    async fn write_in_turn(&self, entries: &[LogLine]) -> Result<Vec<Place>, Error> {
        for entry in entries {
            entry.check_names().map_err(|problem| {
                Error::invalid(format!(
                    "the target cannot hold the event {}: {problem}",
                    entry.data.id()
                ))
            })?;
        }
        for append in appends(entries) {
            let stream = Arc::clone(&append.stream);
            let outcome = self.store.append(append).await;
            outcome.map_err(|error| {
                Error::from(error).during(format_args!("cannot append to {stream:?}"))
            })?;
        }
        // With no transaction, only reading back shows another writer.
        let mut stored =
            LogReader::new(self.store, self.last, Filter::all()).expecting(entries.len());
        let mut places = Vec::with_capacity(entries.len());
        for entry in entries {
            let event = stored.event().await?.filter(|event| entry.is(event));
            let event = event.ok_or_else(another_writer)?;
            places.push((event.position, event.revision));
        }
        Ok(places)
    }
}

fn another_writer() -> Error {
    Error::conflict(
        "another program is writing to the target; stop it, and use a store that holds nothing else",
    )
}

/// One append for each run of events in one stream.
fn appends(entries: &[LogLine]) -> Vec<Arc<Append>> {
    let mut appends = Vec::<Append>::new();
    let mut size = 0;
    for LogLine { stream, data } in entries {
        let own = data.size() + data.event_type().len() + RECORD_BYTES;
        size += own;
        match appends.last_mut().filter(|last| last.stream == *stream && size <= APPEND_BYTES) {
            Some(last) => last.events.push(data.clone()),
            None => {
                size = own;
                let events = vec![data.clone()];
                appends.push(Append::new(Arc::clone(stream), ExpectedRevision::Any, events));
            }
        }
    }
    appends.into_iter().map(Arc::new).collect()
}
