//! Looks up the idempotency keys that are stored with appends.

use futures_util::future::BoxFuture;

use super::shared_calls::SharedCalls;
use super::slots::confirm;
use super::{KeyLookup, KeyRecord, Store, StoreError};
use crate::error::Error;

/// The prefix of the keys that Dewdrop stores for itself. No caller's key may have it.
pub(crate) const RESERVED_PREFIX: &str = "dewdrop:";

type Answer = Result<Option<KeyRecord>, StoreError>;

/// Finds keys for many callers. Lookups that arrive during one call to the store share the next.
#[derive(Default)]
pub(crate) struct KeyFinder(SharedCalls<KeyLookup, Option<KeyRecord>>);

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
        let ask = |lookups: Vec<KeyLookup>| -> BoxFuture<'_, _> {
            Box::pin(async move {
                let records = store.find_keys(&lookups).await?;
                if records.is_empty() {
                    let problem = "the store's `find_keys` gave no answer; it must give one";
                    return Err(StoreError::Failed(problem.into()));
                }
                Ok(records)
            })
        };
        self.0.call(lookup, ask).await
    }
}
