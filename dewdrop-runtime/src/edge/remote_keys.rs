//! Keeps callers' idempotency keys apart when the keys are forwarded to handlers in other services.
//!
//! The first caller to use a key has it forwarded unchanged, as in format 1. Any other caller gets
//! a random stand-in. Both cases are stored as key records of a stream that has no events.

use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Edge;
use crate::commit::append;
use crate::commit::backlog::Busy;
use crate::commit::idempotency::expiry;
use crate::error::Error;
use crate::store::{ExpectedRevision, KeyLookup, KeyRecord, StoreError};

const CATEGORY: &str = "_remoteKey";
/// The name of the first caller's record. Each other caller's record is named by the caller's hash.
const FIRST: &str = "first";
/// A lost race leaves a record that the next attempt finds, and there are two records to lose.
const ATTEMPTS: usize = 3;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claim {
    caller: String,
    stand_in: Option<Uuid>,
}

impl Edge {
    /// The stand-in to send in place of `key`, if another caller has used `key` first.
    pub async fn stand_in_for(&self, key: &str, caller: &str) -> Result<Option<Uuid>, Error> {
        let services = &*self.handle.engine.services;
        let hash = |text: &str| Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes()).to_string();
        let stream = self.stream_named(CATEGORY, &hash(key))?;
        let own = hash(caller);
        let now = services.settings.clock.now();
        let find = async |name: &str| {
            let lookup = KeyLookup::new(stream.clone(), name, UNIX_EPOCH, now);
            let record = services.find_key(lookup).await?;
            let claim = record.map(|record| serde_json::from_str::<Claim>(&record.outcome));
            claim.transpose().map_err(|cause| {
                Error::decoding(format!("cannot read a key of {stream:?}: {cause}"))
            })
        };
        for _ in 0..ATTEMPTS {
            let (name, stand_in) = match tokio::try_join!(find(&own), find(FIRST))? {
                (Some(claim), _) => return Ok(claim.stand_in),
                (None, Some(first)) if first.caller == caller => return Ok(None),
                (None, Some(_)) => (&*own, Some(crate::random::id())),
                (None, None) => (FIRST, None),
            };
            let claim = serde_json::json!(Claim { caller: caller.to_owned(), stand_in });
            let key = KeyRecord::new(name, claim.to_string(), now, expiry(services, now));
            match append::commit(services, &stream, ExpectedRevision::NoStream, &[], key.into())
                .await
            {
                Ok(()) => return Ok(stand_in),
                Err(StoreError::DuplicateKey | StoreError::WrongRevision { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(Busy("other callers are using this idempotency key").into())
    }
}
