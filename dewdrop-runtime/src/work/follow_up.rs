//! Follow-ups: commands that a command handler sends. They go to the outbox in the transaction of
//! the handler's events. On a store with no transactions they are stored first, and are delivered
//! only if a key is committed with those events.

use std::sync::Arc;

use super::effect::Effect;
use super::item::{Item, Work};
use super::timers::{AT_ONCE, CommitGuard, Timer, Timers};
use crate::clock::{Micros, from_micros, later};
use crate::config::Settings;
use crate::error::Error;
use crate::message::{Naming, Position};
use crate::store::keys::{KeyFinder, RESERVED_PREFIX};
use crate::store::{Append, ExpectedRevision, KeyLookup, KeyRecord, Store, StoreError};

/// Makes the timer for one commit's follow-ups, and the key that shows that the commit was made.
pub(crate) fn prepare(
    outbox: &Timers,
    now: Micros,
    head: Position,
    stream: &str,
    revision: Option<u64>,
    effects: Vec<Effect>,
) -> (Timer, KeyRecord) {
    let id = crate::random::id();
    let key = format!("{RESERVED_PREFIX}{id}");
    let record = KeyRecord::lasting(&key, CommitGuard::COMMITTED, from_micros(now));
    let work = Work::new(id, stream.to_owned(), head, Item::Effects(effects));
    let guard = CommitGuard { stream: stream.to_owned(), key, revision, written_at: now };
    let timer = Timer::new(AT_ONCE, outbox.next_order(now), work);
    (Timer { guard: Some(guard), ..timer }, record)
}

/// The guard for follow-ups that need no key of their own.
pub(crate) struct SharedGuard {
    stream: String,
    /// The store's count of failovers when the guard's key was last known to be stored.
    stored_at: tokio::sync::Mutex<Option<u64>>,
}

impl SharedGuard {
    pub(crate) fn new(naming: &Naming) -> Self {
        Self { stream: naming.category("_outbox") + "-guard", stored_at: None.into() }
    }

    /// Gives the guard, once its key is stored.
    pub(crate) async fn get(
        &self,
        store: &dyn Store,
        now: Micros,
    ) -> Result<CommitGuard, StoreError> {
        let failovers = Some(store.tail_guard().map_or(0, |guard| guard.server_changes()));
        let key = CommitGuard::SHARED_KEY;
        let mut stored_at = self.stored_at.lock().await;
        if *stored_at != failovers {
            let record = KeyRecord::lasting(key, CommitGuard::COMMITTED, from_micros(now));
            let append = Append::new(&*self.stream, ExpectedRevision::Any, Vec::new());
            match store.append(Arc::new(append.with_key(record))).await {
                Ok(_) | Err(StoreError::DuplicateKey) => *stored_at = failovers,
                Err(error) => return Err(error),
            }
        }
        Ok(CommitGuard {
            stream: self.stream.clone(),
            key: key.into(),
            revision: None,
            written_at: now,
        })
    }
}

/// Removes follow-ups whose commit is known to have failed. If the removal fails, the outbox drops
/// them later.
pub(crate) async fn withdraw(outbox: &Timers, timer: &Timer) {
    if let Err(error) = outbox.slots.remove(&timer.key()).await {
        tracing::debug!(%error, "follow-ups that will never be sent are left to the outbox");
    }
}

/// Whether the commit that `guard` names was made; `None` while it may still be on its way.
/// `is_shared` says whether Java Dewdrop writes the stream too.
pub(crate) async fn is_committed(
    store: &dyn Store,
    keys: &KeyFinder,
    guard: &CommitGuard,
    is_shared: bool,
    settings: &Settings,
) -> Result<Option<bool>, Error> {
    let stream = Arc::<str>::from(&*guard.stream);
    let now = settings.clock.micros();
    let since = from_micros(guard.written_at);
    let lookup = KeyLookup::new(Arc::clone(&stream), &guard.key, since, from_micros(now));
    let lookup = KeyLookup { is_shared, ..lookup };
    let look = async || {
        let record = keys.find_durable(store, &lookup).await?;
        Ok::<_, Error>(record.map(|record| record.outcome == CommitGuard::COMMITTED))
    };
    let found = look().await?;
    if found.is_some() || now < later(guard.written_at, settings.lease) {
        return Ok(found);
    }
    // The committing node may only be frozen. So the key is stored as void before the follow-ups
    // are dropped, which makes a late commit fail.
    let key = KeyRecord::lasting(&guard.key, CommitGuard::VOID, from_micros(now));
    let expected = ExpectedRevision::at(guard.revision);
    let void = Append { is_shared, ..Append::new(stream, expected, Vec::new()).with_key(key) };
    match store.append(Arc::new(void)).await {
        Ok(_) => Ok(Some(false)),
        // On a KurrentDB stream that Java shares, the commit cannot be ruled out until the stream
        // has its next event.
        Err(StoreError::Refused(_)) => Ok(None),
        Err(StoreError::WrongRevision { .. }) => Ok(Some(look().await?.unwrap_or(false))),
        Err(StoreError::DuplicateKey) => look().await,
        Err(error) => Err(error.into()),
    }
}
