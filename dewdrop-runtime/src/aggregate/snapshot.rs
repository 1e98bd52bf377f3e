//! Snapshots: a cache of aggregate state, in slots. If one cannot be used, the stream is replayed.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::definition::SnapshotFormat;
use super::repository::{State, UpTo};
use crate::error::Error;
use crate::handler::Services;
use crate::limits::{SNAPSHOT_BYTES, TRACKED_SUBJECTS};
use crate::message::Erased;
use crate::message::fields::hash;
use crate::message::personal::sealed::JointlySealed;
use crate::message::personal::{Keys, KeysRead, scope};
use crate::panics;
use crate::store::StoreError;
use crate::store::kinds::SNAPSHOT;
use crate::tasks::erased;

/// While this many bytes of snapshots wait to be written, further snapshots are put off.
const MOST_WAITING_BYTES: usize = 64 << 20;

const CHANGED: &str = "it would read back as another state; make its serde code keep every field";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Snapshot<'a> {
    /// A hash of the source code that built the state. A snapshot with another hash is ignored.
    fingerprint: u64,
    revision: u64,
    /// The id of the event at `revision`, which shows whether the log was since restored or
    /// replaced.
    event_id: Uuid,
    checksum: u64,
    #[serde(borrow)]
    state: &'a RawValue,
    /// Whether `state` is [`JointlySealed`] with the keys of all personal values that the aggregate
    /// has been shown, since its handlers may have copied any.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_sealed: bool,
}

pub(super) struct Snapshots {
    services: Arc<Services>,
    format: SnapshotFormat,
    fingerprint: u64,
    waiting: Mutex<PendingSnapshots>,
}

#[derive(Default)]
struct PendingSnapshots {
    /// Only the newest snapshot of a stream is worth writing.
    by_stream: HashMap<Arc<str>, Vec<u8>>,
    size: usize,
    has_writer: bool,
}

impl Snapshots {
    pub(super) fn new(
        services: Arc<Services>,
        format: SnapshotFormat,
        fingerprint: u64,
    ) -> Arc<Self> {
        Arc::new(Self { services, format, fingerprint, waiting: Mutex::default() })
    }

    pub(super) async fn restore(&self, stream: &str, up_to: UpTo) -> Option<State> {
        self.try_restore(stream, up_to).await.unwrap_or_else(|cause| {
            tracing::warn!(stream, cause, "the snapshot cannot be used, so the stream is replayed");
            None
        })
    }

    async fn try_restore(&self, stream: &str, up_to: UpTo) -> Result<Option<State>, String> {
        let store = &self.services.store;
        let Some(slot) =
            store.read_slot(SNAPSHOT, stream).await.map_err(|error| error.to_string())?
        else {
            return Ok(None);
        };
        let snapshot: Snapshot<'_> =
            serde_json::from_slice(&slot.data).map_err(|error| error.to_string())?;
        let json = snapshot.state.get().as_bytes();
        if snapshot.fingerprint != self.fingerprint {
            return Ok(None);
        }
        if snapshot.checksum != hash(json) {
            return Err("its checksum is wrong".to_owned());
        }
        let page = store.read_stream(stream, snapshot.revision, 1).await;
        let page = page.map_err(|error| error.to_string())?;
        let last = page.events.first().filter(|event| event.data.id() == snapshot.event_id);
        let last = last.ok_or("it belongs to another history")?;
        if !up_to.includes(last) {
            return Ok(None);
        }
        let mut keys_read = KeysRead::default();
        let mut keys = Keys::None;
        let mut json = Cow::Borrowed(json);
        if snapshot.is_sealed {
            let sealed: JointlySealed =
                serde_json::from_slice(&json).map_err(|error| error.to_string())?;
            let found = self.services.keyring.keys(sealed.keys.iter().copied()).await;
            keys = found.map_err(|error| error.to_string())?;
            keys_read.add(&keys);
            let Some(opened) = sealed.open(&keys)? else { return Ok(None) };
            json = opened.into();
        }
        // Format 1 stored snapshots that do not read back whole.
        let value = panics::catch(stream, || scope::opening(&keys, || self.read_back(&json)));
        let mut state =
            State { keys_read, ..State::new(value.map_err(|panic| panic.to_string())??) };
        state.reach(last.revision, last.position);
        state.last_event = snapshot.event_id;
        state.exists = true;
        Ok(Some(state))
    }

    /// Decodes a state, unless that changes it.
    fn read_back(&self, json: &[u8]) -> Result<Box<Erased>, String> {
        let format = &self.format.json;
        let value = (format.decode)(json).map_err(|error| error.to_string())?;
        match format.compare(json, &*value, |trip| trip.refuse_loss(&[]))? {
            Some(loss) => loss.and(Err(CHANGED.to_owned())),
            None => Ok(value),
        }
    }

    pub(super) fn save_if_due(self: &Arc<Self>, stream: &Arc<str>, state: &mut State) {
        if state.events_since_snapshot < self.format.every
            || state.is_deleted
            || state.has_erased()
            || self.waiting.lock().size > MOST_WAITING_BYTES
        {
            return;
        }
        let encoded = match self.services.keyring.with_cached_keys(|| self.encode(stream, state)) {
            Ok(encoded) => encoded,
            Err(lack) => return self.fetch_keys(stream, lack),
        };
        state.events_since_snapshot = 0;
        let data = match encoded {
            Ok(data) => data,
            Err(cause) => {
                return tracing::warn!(
                    stream = &**stream,
                    cause,
                    "the aggregate cannot be snapshotted"
                );
            }
        };
        let mut waiting = self.waiting.lock();
        waiting.size += data.len();
        waiting.size -=
            waiting.by_stream.insert(Arc::clone(stream), data).map_or(0, |older| older.len());
        if !std::mem::replace(&mut waiting.has_writer, true) {
            self.services.writers.spawn(erased(Arc::clone(self).write_waiting()));
        }
    }

    /// An event handler has made a personal value whose key is not in memory, so the snapshot is left
    /// to the next command or load.
    fn fetch_keys(&self, stream: &Arc<str>, lack: Error) {
        let keyring = Arc::clone(&self.services.keyring);
        let stream = Arc::clone(stream);
        self.services.writers.spawn(erased(async move {
            if let Err(error) = keyring.supply(&lack).await {
                tracing::warn!(stream = &*stream, %error, "the aggregate cannot be snapshotted");
            }
        }));
    }

    fn encode(&self, stream: &str, state: &State) -> Result<Vec<u8>, String> {
        let encode = || {
            let json = (self.format.json.encode)(&*state.value)?;
            if json.len() > SNAPSHOT_BYTES {
                return Err(format!(
                    "it has {} bytes, and the limit is {SNAPSHOT_BYTES}",
                    json.len()
                ));
            }
            let again = self.read_back(&json)?;
            let is_equal = self.format.equals.is_none_or(|equals| equals(&*state.value, &*again));
            if is_equal { Ok(json) } else { Err(CHANGED.to_owned()) }
        };
        let mut json = panics::catch(stream, encode).map_err(|panic| panic.to_string())??;
        let read = state
            .keys_read
            .list()
            .ok_or_else(|| format!("it has values of over {TRACKED_SUBJECTS} subjects"))?;
        // A value that is whole may still name the erased key of one within it.
        let named = scope::keys_in(&json);
        let live = named.as_slice().iter().filter(|key| !key.is_erased()).cloned();
        let keys: Keys = read.into_iter().chain(live).collect();
        let is_sealed = !keys.as_slice().is_empty();
        if is_sealed {
            json = serde_json::to_vec(&JointlySealed::seal(&keys, &json)?)
                .map_err(|error| error.to_string())?;
        }
        let snapshot = Snapshot {
            fingerprint: self.fingerprint,
            revision: state.revision().unwrap_or_default(),
            event_id: state.last_event,
            checksum: hash(&json),
            state: serde_json::from_slice(&json).map_err(|error| error.to_string())?,
            is_sealed,
        };
        serde_json::to_vec(&snapshot).map_err(|error| error.to_string())
    }

    async fn write_waiting(self: Arc<Self>) {
        loop {
            let snapshots = {
                let mut waiting = self.waiting.lock();
                waiting.has_writer = !waiting.by_stream.is_empty();
                waiting.size = 0;
                std::mem::take(&mut waiting.by_stream)
            };
            if snapshots.is_empty() {
                return;
            }
            let snapshots: Vec<_> = snapshots.into_iter().collect();
            // Concurrent writes share a commit, but too many would crowd out commands.
            for group in snapshots.chunks(16) {
                futures_util::future::join_all(
                    group.iter().map(|(stream, data)| self.write(stream, data)),
                )
                .await;
            }
        }
    }

    async fn write(&self, stream: &str, data: &[u8]) {
        let store = &self.services.store;
        let write = async {
            let version = store.read_slot(SNAPSHOT, stream).await?.map(|slot| slot.version);
            store.write_slot(SNAPSHOT, stream, version, data).await
        };
        match write.await {
            // Another node's snapshot will do as well.
            Ok(_) | Err(StoreError::SlotChanged) => {}
            Err(error) => tracing::warn!(stream, %error, "the snapshot was not stored"),
        }
    }
}
