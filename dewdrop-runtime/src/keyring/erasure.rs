//! Erasure: an event in the log, which every node follows and any node finishes.
//!
//! 1. The event is appended. From then on the key counts as erased, on each node that has read that.
//! 2. One lease passes, after which every node has read it or has stopped using its keys.
//! 3. The key is overwritten, its tags are removed, and the store's files are cleared.
//! 4. The key store notes how many erasures are finished. A key store that is restored from a backup
//!    says fewer, so the others are finished again.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Keyring;
use super::slots::{self, Finished, ring_name};
use super::work::key_failure;
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::limits::PAGE_EVENTS;
use crate::message::personal::cache::{KEY_LEASE, Ring};
use crate::message::personal::{KeyId, check_subject};
use crate::message::{Metadata, Position, Stamp};
use crate::store::kinds::{ERASURES, PERSONAL_KEY, PERSONAL_SUBJECT};
use crate::store::singly::change_each;
use crate::store::slots::unless_changed;
use crate::store::tags::key_tag;
use crate::store::{
    Append, EventData, ExpectedRevision, RecordedEvent, SlotChange, SlotVersion, Slots, StoreError,
};

/// The stored type of an erasure's event.
pub(crate) const ERASED_TYPE: &str = "dewdrop:SubjectErased";
/// How long a node leaves an erasure to whoever has begun it.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct SubjectErased {
    /// The subject if it is a UUID. Any other may itself be personal, so it is hashed.
    subject: String,
    key: KeyId,
}

/// The key that an erasure's event names.
pub(crate) fn erased_key(event: &EventData) -> Result<KeyId, Error> {
    let erased = serde_json::from_slice::<SubjectErased>(event.payload());
    erased.map(|erased| erased.key).map_err(|_| {
        let id = event.id();
        Error::decoding(format!(
            "the erasure in the event {id} is damaged; restore it from a backup"
        ))
    })
}

/// How far a node has followed the log's erasures.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Followed {
    /// How many it has read, and the position of the last.
    count: u64,
    position: Position,
    /// How many of those it knows to be finished.
    finished: u64,
}

impl Followed {
    pub(super) fn starting_at(finished: u64) -> Self {
        Self { count: finished, position: Position::START, finished }
    }
}

impl Keyring {
    /// The one stream that has the tenant's erasures.
    pub(crate) fn erasure_stream(&self) -> String {
        self.naming.category("_erased-subjects")
    }

    /// The position of the last erasure that this node has followed.
    pub(crate) fn last_erasure(&self) -> Position {
        self.followed.borrow().map_or(Position::START, |followed| followed.position)
    }

    /// How many erasures this node knows of, for [`Self::wait_for_erasure`].
    pub(crate) fn erasures(&self) -> u64 {
        self.followed.borrow().map_or(0, |followed| followed.count)
    }

    async fn wait_until(&self, is_due: impl Fn(Followed) -> bool) {
        // The sender lives as long as `self`, so the wait cannot fail.
        let _ = self.followed.subscribe().wait_for(|followed| followed.is_some_and(&is_due)).await;
    }

    pub(crate) async fn wait_for_ring(&self) {
        self.wait_until(|_| true).await;
    }

    /// Returns once this node knows of more than `count` erasures.
    pub(crate) async fn wait_for_erasure(&self, count: u64) {
        self.wait_until(|followed| followed.count > count).await;
    }

    async fn page_of_erasures(&self, from: u64) -> Result<(Vec<RecordedEvent>, bool), StoreError> {
        let page = self.log.read_stream(&self.erasure_stream(), from, PAGE_EVENTS).await?;
        let is_last = page.is_last || page.events.is_empty();
        Ok((page.events, is_last))
    }

    /// Erases in memory the keys of the erasures that follow `followed`.
    pub(super) async fn read_erasures(&self, mut followed: Followed) -> Result<Followed, Error> {
        loop {
            let (events, is_last) = self.page_of_erasures(followed.count).await?;
            for event in events {
                self.cache.erase(erased_key(&event.data)?);
                (followed.count, followed.position) = (event.revision + 1, event.position);
            }
            if is_last {
                return Ok(followed);
            }
        }
    }

    /// How many erasures are finished, and the version of the slot that says so.
    pub(super) async fn finished_count(
        &self,
        ring: &Ring,
    ) -> Result<(u64, Option<SlotVersion>), Error> {
        let stored = Slots::<Finished>::new(&self.keys, ERASURES).read(&ring_name(ring.id)).await?;
        let Some(stored) = stored else { return Ok((0, None)) };
        let Finished { count, last_event } = stored.value;
        // After the log is restored from a backup, other erasures may have those revisions.
        let page = self.log.read_stream(&self.erasure_stream(), count.saturating_sub(1), 1).await?;
        let is_same_log = page.events.first().is_some_and(|last| last.data.id() == last_event);
        Ok((if is_same_log { count } else { 0 }, Some(stored.version)))
    }

    /// Erases a subject, and gives whether it had a key. `metadata` goes into the event.
    pub(crate) async fn erase(&self, subject: &str, metadata: &Metadata) -> Result<bool, Error> {
        check_subject(subject).map_err(Error::invalid)?;
        self.check_now().await?;
        let Some(ring) = self.known_ring() else { return Ok(false) };
        let mut key =
            self.named_for(ring, &[subject.into()]).await?.pop().flatten().map(|(id, _)| id);
        let keys = self.keys(key).await?;
        key.take_if(|_| keys.as_slice().iter().any(|key| key.is_erased()));
        if let Some(key) = key {
            self.record(ring, subject, key, metadata).await?;
        }
        // An earlier call may have been cut short, and this one vouches for it.
        let finished = async { self.check_now().await.and(self.finish().await) };
        finished.await.map_err(|error| {
            error.during("the subject is erased, but its key may still be stored; repeat the call, or leave it to a running node")
        })?;
        Ok(key.is_some())
    }

    async fn record(
        &self,
        ring: &Ring,
        subject: &str,
        key: KeyId,
        metadata: &Metadata,
    ) -> Result<(), Error> {
        let subject = if Uuid::try_parse(subject).is_ok() {
            subject.to_owned()
        } else {
            ring.hash_of(subject)
        };
        let payload = serde_json::to_vec(&SubjectErased { subject, key });
        let payload = payload.map_err(|cause| Error::encoding(cause.to_string()))?;
        let id = crate::random::id();
        let metadata = Stamp::new(id, id, metadata).into_json();
        let event = EventData::new(id, ERASED_TYPE, self.clock.now(), &payload, &metadata);
        let append = Append::new(self.erasure_stream(), ExpectedRevision::Any, vec![event]);
        match self.log.append(Arc::new(append)).await.map_err(Error::from) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                Err(error.during("the subject may have been erased; repeat the call"))
            }
            Err(error) => Err(error.during("the subject is not erased")),
        }
    }

    /// Finishes the erasures that this node has read, unless another node has.
    pub(crate) async fn finish(&self) -> Result<(), Error> {
        let is_due = |one: &Followed| one.finished < one.count;
        let followed = self.followed.borrow().filter(is_due);
        let Some((ring, Followed { count: target, .. })) = self.known_ring().zip(followed) else {
            return Ok(());
        };
        tokio::time::sleep(KEY_LEASE).await;
        let _one_at_a_time = self.finishing.lock().await;
        self.finish_up_to(ring, target).await.map_err(key_failure)?;
        // No look for erasures is under way while its outcome is changed.
        let _looking = self.looking.lock().await;
        self.followed.send_modify(|followed| {
            let Some(followed) = followed else { return };
            followed.finished = followed.finished.max(target);
            if !is_due(followed) {
                self.cache.note_all_destroyed();
            }
        });
        Ok(())
    }

    async fn finish_up_to(&self, ring: &Ring, target: u64) -> Result<(), Error> {
        loop {
            let (count, version) = self.finished_count(ring).await?;
            if count >= target {
                // Another node's note may be visible before it is durable.
                return Ok(self.keys.confirm().await?);
            }
            let (mut events, _) = self.page_of_erasures(count).await?;
            events.retain(|event| event.revision < target);
            let last = events.last().ok_or_else(|| Error::store("the log has lost an erasure"))?;
            let finished = Finished { count: last.revision + 1, last_event: last.data.id() };
            let ids = events.iter().map(|event| erased_key(&event.data));
            let mut ids = ids.collect::<Result<Vec<_>, _>>()?;
            ids.sort_unstable();
            ids.dedup();
            self.destroy(ring, &ids).await?;
            let progress = Slots::new(&self.keys, ERASURES);
            if unless_changed(progress.write(&ring_name(ring.id), version, &finished).await)?
                && finished.count == target
            {
                return Ok(());
            }
        }
    }

    async fn destroy(&self, ring: &Ring, ids: &[KeyId]) -> Result<(), Error> {
        let names: Vec<_> = ids.iter().map(KeyId::to_string).collect();
        let stored = slots::read_all(&self.keys, PERSONAL_KEY, &names).await?;
        let mut tombstones = Vec::new();
        for ((&id, name), slot) in ids.iter().zip(names).zip(stored) {
            match slot.as_ref().and_then(|slot| slots::key_in(id, slot)) {
                Some(None) => continue,
                // Only the key knows its subject, so the subject's slot goes first.
                Some(Some(content)) => self.forget_subject(ring, content.subject, id).await?,
                None => {}
            }
            tombstones.push(slots::tombstone(name, slot.as_ref()));
        }
        change_each(&*self.keys, tombstones).await?;
        self.remove_tags(ids).await?;
        Ok(slots::wipe(&*self.keys).await?)
    }

    /// Deletes a subject's slot, unless that names a newer key by now.
    async fn forget_subject(&self, ring: &Ring, subject: Arc<str>, id: KeyId) -> Result<(), Error> {
        let slot = ring.subject_slot(&subject);
        let named = self.named_for(ring, &[subject]).await?.pop().flatten();
        let Some((_, version)) = named.filter(|(named, _)| *named == id) else { return Ok(()) };
        let deletion = SlotChange::delete(PERSONAL_SUBJECT, slot, Some(version));
        unless_changed(change_each(&*self.keys, vec![deletion]).await.map_err(Error::from))
            .map(drop)
    }

    /// Takes the hashes of these keys' values out of the index of tags.
    pub(crate) async fn remove_tags(&self, ids: &[KeyId]) -> Result<(), StoreError> {
        let Some(tags) = self.log.tags().filter(|_| !ids.is_empty()) else { return Ok(()) };
        tags.remove_personal(ids.iter().map(|&id| key_tag(id)).collect()).await
    }

    /// Runs for as long as the engine does, and finishes the erasures that were cut short.
    pub(crate) async fn keep_finishing(&self) {
        let mut backoff = Backoff::new(GRACE, GRACE * 60);
        loop {
            self.wait_until(|followed| followed.finished < followed.count).await;
            backoff.pause().await;
            match self.finish().await {
                Ok(()) => backoff = Backoff::new(GRACE, GRACE * 60),
                Err(error) => {
                    tracing::warn!(%error, "an erasure is not finished, so its key may still be stored")
                }
            }
        }
    }
}
