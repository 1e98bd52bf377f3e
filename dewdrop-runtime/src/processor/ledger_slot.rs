//! Reads and changes a processor's stored ledger.

use std::sync::Arc;
use std::time::Duration;

use super::ledger::{KIND, Ledger};
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::store::Store;
use crate::store::session::{Access, Session};
use crate::store::shelf::{Shelf, Stored};
use crate::store::tail::TailGuard;

/// A write that keeps losing to other nodes gives up after this many tries.
const ATTEMPTS: usize = 100;

/// Where one ledger is kept.
pub(crate) struct LedgerSlot {
    pub shelf: Shelf<Ledger>,
    pub key: String,
    /// Set where transactions change the ledger so often that a compare-and-swap would starve.
    locked_in: Option<(Arc<dyn Store>, Duration)>,
    /// The guard of the store that has the ledger.
    guard: Option<Arc<TailGuard>>,
    /// That of the log, if it is in another store, which may go back while the ledger does not.
    pub other_log: Option<Arc<TailGuard>>,
}

impl LedgerSlot {
    pub(crate) fn new(
        store: &Arc<dyn Store>,
        key: String,
        patience: Option<Duration>,
        other_log: Option<Arc<TailGuard>>,
    ) -> Self {
        let locked_in = patience.map(|patience| (Arc::clone(store), patience));
        let guard = store.tail_guard().cloned();
        Self { shelf: Shelf::new(store, KIND), key, locked_in, guard, other_log }
    }

    /// How often another server has taken over the ledger's store.
    pub(crate) fn server_changes(&self) -> u64 {
        self.guard.as_ref().map_or(0, |guard| guard.server_changes())
    }

    fn changed(&self, before: &Ledger, change: impl FnOnce(&mut Ledger)) -> Ledger {
        let mut ledger = before.clone();
        change(&mut ledger);
        if let Some(log) = self.other_log.as_ref().filter(|_| ledger.furthest() > before.furthest())
        {
            ledger.last_seen = ledger.last_seen.max(log.newest());
        }
        ledger
    }

    fn checked(&self, found: Option<Stored<Ledger>>) -> Result<Stored<Ledger>, Error> {
        found.filter(|stored| stored.value.is_whole()).ok_or_else(|| {
            let message = format!(
                "the checkpoint of {:?} is gone or damaged; restore it from a backup",
                self.key
            );
            Error::new(ErrorKind::Decoding, message)
        })
    }

    pub(crate) async fn read(&self) -> Result<Ledger, Error> {
        Ok(self.checked(self.shelf.read(&self.key).await?)?.value)
    }

    /// Applies `change`, perhaps more than once, and gives the ledger as it is then stored.
    pub(crate) async fn update(
        &self,
        mut change: impl FnMut(&mut Ledger) + Send,
    ) -> Result<Ledger, Error> {
        if let Some((store, patience)) = &self.locked_in
            && let Some(database) = store.database()
        {
            let mut session = database.begin(Access::Write, *patience).await?;
            let ledger = self.update_in(&mut *session, change).await?;
            session.commit().await?;
            return Ok(ledger);
        }
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(16));
        let mut attempts = 0;
        loop {
            let stored = self.checked(self.shelf.read(&self.key).await?)?;
            let ledger = self.changed(&stored.value, &mut change);
            if ledger == stored.value {
                // An earlier try, whose outcome was unknown, may have made the change.
                return self.shelf.confirm().await.map(|()| ledger);
            }
            match self.shelf.write(&self.key, Some(stored.version), &ledger).await {
                Err(error) if error.kind() == ErrorKind::Conflict && attempts < ATTEMPTS => {}
                outcome => return outcome.map(|_| ledger),
            }
            attempts += 1;
            if attempts > 1 {
                backoff.pause().await;
            }
        }
    }

    /// The ledger, which nobody else can change until the transaction ends.
    pub(crate) async fn lock(&self, session: &mut dyn Session) -> Result<Stored<Ledger>, Error> {
        let slot = session.lock_slot(KIND, &self.key).await?;
        self.checked(slot.map(|slot| self.shelf.decode(slot)).transpose()?)
    }

    pub(crate) async fn update_in(
        &self,
        session: &mut dyn Session,
        change: impl FnOnce(&mut Ledger) + Send,
    ) -> Result<Ledger, Error> {
        let Stored { key, version, value: before } = self.lock(session).await?;
        let ledger = self.changed(&before, change);
        if ledger != before {
            session.change_slot(self.shelf.writing(key, Some(version), &ledger)?).await?;
        }
        Ok(ledger)
    }
}
