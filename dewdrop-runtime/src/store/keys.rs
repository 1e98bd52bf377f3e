//! Looks up the idempotency keys that are stored with appends.

use super::slots::confirm;
use super::{KeyLookup, KeyRecord, Store};
use crate::error::Error;

/// The prefix of the keys that Dewdrop stores for itself. No caller's key may have it.
pub(crate) const RESERVED_PREFIX: &str = "dewdrop:";

/// Finds a key, and confirms that it is durable, since a found key is reported as a success.
pub(crate) async fn find_durable_key(
    store: &dyn Store,
    lookup: &KeyLookup,
) -> Result<Option<KeyRecord>, Error> {
    let record = store.find_key(lookup).await?;
    if record.is_some() {
        let unknown = |error: Error| {
            error.during(format_args!("an earlier write to {:?} has this key", lookup.stream))
        };
        confirm(store).await.map_err(unknown)?;
    }
    Ok(record)
}
