//! Looks up the idempotency keys that are stored with appends.

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::slots::confirm;
use super::{KeyLookup, KeyRecord, Store, StoreError};
use crate::error::Error;

/// The prefix of the keys that Dewdrop stores for itself. No caller's key may have it.
pub(crate) const RESERVED_PREFIX: &str = "dewdrop:";

type Answer = Result<Option<KeyRecord>, StoreError>;

/// Finds keys for many callers. Lookups that arrive during one call to the store share the next.
#[derive(Default)]
pub(crate) struct KeyFinder {
    waiting: Mutex<Vec<(KeyLookup, oneshot::Sender<Answer>)>>,
    /// Held by the caller that is asking the store for everyone.
    asking: tokio::sync::Mutex<()>,
}

impl KeyFinder {
    /// Finds a key, and confirms that it is durable, since a found key is reported as a success.
    pub(crate) async fn find_durable(
        &self,
        store: &dyn Store,
        lookup: &KeyLookup,
    ) -> Result<Option<KeyRecord>, Error> {
        let record = self.find(store, lookup).await?;
        if record.is_some() {
            let unknown = |error: Error| {
                error.during(format_args!("an earlier write to {:?} has this key", lookup.stream))
            };
            confirm(store).await.map_err(unknown)?;
        }
        Ok(record)
    }

    async fn find(&self, store: &dyn Store, lookup: &KeyLookup) -> Answer {
        // A store with no transactions has no index of keys either, so one search may take long.
        if !store.is_transactional() {
            return store.find_key(lookup).await;
        }
        loop {
            let (caller, mut answer) = oneshot::channel();
            self.waiting.lock().push((lookup.clone(), caller));
            let answer = tokio::select! {
                biased;
                answer = &mut answer => answer,
                _asking = self.asking.lock() => {
                    self.ask(store).await;
                    answer.await
                }
            };
            // No answer comes if the store's ended early, or if the caller that asked was dropped.
            if let Ok(answer) = answer {
                return answer;
            }
        }
    }

    async fn ask(&self, store: &dyn Store) {
        let waiting = std::mem::take(&mut *self.waiting.lock());
        let (lookups, callers): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
        if lookups.is_empty() {
            return;
        }
        let answers = match store.find_keys(&lookups).await {
            Ok(records) if records.is_empty() => {
                let problem = "the store's `find_keys` gave no answer; it must give one";
                vec![Err(StoreError::Failed(problem.into())); lookups.len()]
            }
            Ok(records) => records.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error); lookups.len()],
        };
        for (caller, answer) in callers.into_iter().zip(answers) {
            // The caller may have given up.
            let _ = caller.send(answer);
        }
    }
}
