//! Runs code that encodes or decodes personal values, and fetches the keys that it turns out to want.

use std::fmt;
use std::sync::Arc;

use super::Keyring;
use super::lookup::Named;
use crate::error::{Error, ErrorKind};
use crate::message::AnyEvent;
use crate::message::personal::gathering::{Gathering, Wants};
use crate::message::personal::{IS_ENABLED, scope};
use crate::store::reserve::with_reserve;
use crate::store::{Dialect, Store};

/// Each run of the work finds at least one more key, and nearly always all. This ends a serde
/// implementation that makes up another subject each time.
const MOST_RUNS: usize = 1000;

/// The source of an error that says nothing of the work, only that its keys cannot be had now.
#[derive(Debug)]
struct KeyOutage(String);

impl fmt::Display for KeyOutage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot reach the keys of personal values: {}", self.0)
    }
}

/// The source of an error that [`Keyring::supply`] cures, once the transaction has ended.
struct KeysNeeded(Wants);

impl fmt::Display for KeysNeeded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "a personal value's key cannot be stored during a SQLite transaction, so the work is done \
             again afterwards; if this goes on, take the subject from the event, and make none up",
        )
    }
}

/// A store's failure while keys are fetched or made. Whatever its outcome, nothing has been sealed.
pub(super) fn key_failure(error: impl Into<Error>) -> Error {
    match error.into() {
        error if is_key_outage(&error) || error.kind() == ErrorKind::ShutDown => error,
        error if error.is_outage() => {
            Error::with_source(ErrorKind::Store, KeyOutage(error.to_string()))
        }
        error => error,
    }
}

/// Whether work has failed only for want of keys, so that it does not count as an attempt.
pub(crate) fn is_key_outage(error: &Error) -> bool {
    error.downcast_ref::<KeyOutage>().is_some() || error.downcast_ref::<KeysNeeded>().is_some()
}

fn needed(wants: Wants) -> Error {
    Error::with_source(ErrorKind::Conflict, KeysNeeded(wants))
}

impl Keyring {
    /// Runs `work`, which seals or opens personal values. It may be run several times, and only the
    /// last result counts.
    pub(crate) async fn with_keys<T>(&self, work: impl FnMut() -> T) -> Result<T, Error> {
        self.with_keys_asking(work, || true).await
    }

    /// As [`Self::with_keys`]. Before it stores a new key it calls `may_write`, which lets go of
    /// whatever the write would wait for, or else refuses.
    pub(crate) async fn with_keys_asking<T>(
        &self,
        mut work: impl FnMut() -> T,
        mut may_write: impl FnMut() -> bool,
    ) -> Result<T, Error> {
        if !IS_ENABLED {
            return Ok(work());
        }
        let mut gathering = Gathering::new(&self.cache, false);
        for _ in 0..MOST_RUNS {
            gathering = match scope::gathering(gathering, &mut work) {
                (outcome, gathering) if gathering.wants.is_empty() => return Ok(outcome),
                (_, gathering) => gathering,
            };
            Box::pin(with_reserve(self.gather(&mut gathering, &mut may_write))).await?;
        }
        Err(Error::encoding(
            "a value names other subjects each time that it is written; give it fixed ones",
        ))
    }

    /// As [`Self::with_keys`], while the caller has a transaction that writes to `store`. Where a call
    /// for a key would wait for that, it fails with an error for [`Self::supply`].
    pub(crate) async fn with_keys_within<T>(
        &self,
        store: &dyn Store,
        work: impl FnMut() -> T,
    ) -> Result<T, Error> {
        if IS_ENABLED && self.shares_connection_with(store) {
            return self.with_cached_keys(work);
        }
        let is_sqlite = |store: &dyn Store| {
            store.database().is_some_and(|one| one.dialect() == Dialect::Sqlite)
        };
        let may_write = || {
            !is_sqlite(store)
                || !(is_sqlite(&*self.keys) || is_sqlite(&*self.log) && !self.is_in_use())
        };
        self.with_keys_asking(work, may_write).await
    }

    /// As [`Self::attach`], within a transaction as for [`Self::with_keys_within`].
    pub(crate) async fn attach_within(
        &self,
        store: &dyn Store,
        events: &[AnyEvent],
    ) -> Result<(), Error> {
        if !IS_ENABLED || !self.shares_connection_with(store) {
            return self.attach(events).await;
        }
        let named = Named::in_events(events);
        let (found, others) = self.cached(named.ids());
        if !others.is_empty() {
            return Err(needed(Wants { ids: others.into_iter().collect(), ..Wants::default() }));
        }
        named.hand_out(events, &found);
        Ok(())
    }

    /// Whether a transaction on `store` may keep even reads of keys and erasures waiting.
    fn shares_connection_with(&self, store: &dyn Store) -> bool {
        let has_one =
            |store: &dyn Store| store.tables().is_some_and(|tables| tables.has_one_connection());
        has_one(store) && (has_one(&*self.log) || has_one(&*self.keys))
    }

    /// Runs `work` once with the keys in memory, if the lease on those still runs.
    pub(crate) fn try_with_keys<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        self.run_once(false, work).ok()
    }

    /// Runs `work` once with the keys in memory, whatever another node has just erased. If it wants
    /// another, the error is one for [`Self::supply`].
    pub(crate) fn with_cached_keys<T>(&self, work: impl FnOnce() -> T) -> Result<T, Error> {
        self.run_once(true, work).map_err(needed)
    }

    fn run_once<T>(&self, is_checked: bool, work: impl FnOnce() -> T) -> Result<T, Wants> {
        if !IS_ENABLED {
            return Ok(work());
        }
        let (outcome, gathering) = scope::gathering(Gathering::new(&self.cache, is_checked), work);
        if gathering.wants.is_empty() { Ok(outcome) } else { Err(gathering.wants) }
    }

    /// Runs `work`, and gives the subjects of the values that it writes as requests.
    pub(crate) fn noting_subjects<T>(&self, work: impl FnOnce() -> T) -> (T, Vec<Arc<str>>) {
        if !IS_ENABLED {
            return (work(), Vec::new());
        }
        let work = || scope::in_form(scope::Form::Request, work);
        let (outcome, gathering) = scope::gathering(Gathering::new(&self.cache, true), work);
        (outcome, gathering.wants.subjects.into_iter().collect())
    }

    /// Whether [`Self::supply`] can cure `error`.
    pub(crate) fn can_supply(error: &Error) -> bool {
        error.downcast_ref::<KeysNeeded>().is_some()
    }

    /// One error that needs the keys of all these, so that one more run of their work is enough.
    pub(crate) fn needing_all(errors: &[Error]) -> Error {
        let mut all = Wants::default();
        for KeysNeeded(wants) in errors.iter().filter_map(Error::downcast_ref) {
            all.ids.extend(&wants.ids);
            all.subjects.extend(wants.subjects.iter().cloned());
            all.others.extend(wants.others.iter().cloned());
        }
        needed(all)
    }

    /// Fetches or makes the keys that some work has failed for, so that its next run finds them.
    pub(crate) async fn supply(&self, error: &Error) -> Result<(), Error> {
        let Some(KeysNeeded(wants)) = error.downcast_ref() else { return Ok(()) };
        let mut gathering = Gathering::new(&self.cache, false);
        gathering.wants = wants.clone();
        self.gather(&mut gathering, &mut || true).await?;
        match gathering.by_id.into_iter().find(|(id, key)| key.is_none() && self.cache.owns(*id)) {
            Some((id, _)) => {
                Err(Error::decoding(format!("the key store lacks the key {id}; restore it")))
            }
            None => Ok(()),
        }
    }

    async fn gather(
        &self,
        gathering: &mut Gathering,
        may_write: &mut impl FnMut() -> bool,
    ) -> Result<(), Error> {
        let Wants { ids, subjects, others } = std::mem::take(&mut gathering.wants);
        for other in others {
            if let Some(keyring) = other.keyring.upgrade() {
                keyring.refresh().await?;
            }
            gathering.checked_others.push(other);
        }
        let found = self.fetch(ids.clone()).await?;
        gathering.is_checked = true;
        gathering.by_id.extend(ids.into_iter().map(|id| (id, found.get(&id).cloned())));
        let (mut keyed, keyless) = self.look_up(subjects).await?;
        if !keyless.is_empty() && !may_write() {
            let subjects = keyless.into_iter().map(|(subject, _)| subject).collect();
            return Err(needed(Wants { subjects, ..Wants::default() }));
        }
        keyed.extend(self.create(keyless).await?);
        gathering.by_subject.extend(keyed);
        Ok(())
    }
}
