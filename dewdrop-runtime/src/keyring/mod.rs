//! A tenant's keys: fetching them, making them and erasing them.
//!
//! Invariant: a key is durable before anything that it seals. An erasure counts from the moment that
//! its event is in the log, whatever the key store still holds, and any node finishes it.
//!
//! The [`slots`] are in the key store, which is the log's own unless the builder names another.
//! [`lookup`] and [`creation`] fill the cache, [`work`] runs serde code with it, and [`erasure`]
//! follows and finishes what the log records.

#![cfg_attr(not(feature = "personal"), allow(dead_code, reason = "nothing makes a personal value"))]

mod creation;
mod erasure;
mod lookup;
pub(crate) mod slots;
mod work;

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use self::erasure::Followed;
pub(crate) use self::erasure::{ERASED_TYPE, erased_key};
use self::slots::{Marker, marker_key, markers, ring_name};
pub(crate) use self::work::is_key_outage;
use crate::clock::Clock;
use crate::error::{Error, ErrorKind};
use crate::message::Naming;
use crate::message::personal::IS_ENABLED;
use crate::message::personal::cache::{KEY_LEASE, KeyCache, Refresh, Ring};
use crate::store::kinds::HASH_KEY;
use crate::store::reserve::with_reserve;
use crate::store::slots::unless_changed;
use crate::store::{Slots, Store};

pub(crate) struct Keyring {
    log: Arc<dyn Store>,
    /// The key store.
    keys: Arc<dyn Store>,
    /// Whether that is another store than the log's.
    is_apart: bool,
    naming: Naming,
    clock: Clock,
    cache: Arc<KeyCache>,
    /// One look for erasures at a time has the lock. It keeps the last failure with its time.
    looking: Mutex<Option<(Instant, Error)>>,
    /// `None` until there is a ring.
    followed: watch::Sender<Option<Followed>>,
    /// One task at a time finishes erasures.
    finishing: Mutex<()>,
}

impl Keyring {
    /// Finds the log's ring, if it has one.
    ///
    /// # Errors
    /// If it has one, and the key store lacks that.
    pub(crate) async fn open(
        log: &Arc<dyn Store>,
        key_store: Option<&Arc<dyn Store>>,
        naming: Naming,
        clock: Clock,
    ) -> Result<Arc<Self>, Error> {
        let keyring = Arc::new_cyclic(|own: &Weak<Self>| Self {
            log: Arc::clone(log),
            keys: Arc::clone(key_store.unwrap_or(log)),
            is_apart: key_store.is_some(),
            naming,
            clock,
            cache: KeyCache::new(own.clone()),
            looking: Mutex::default(),
            followed: watch::Sender::default(),
            finishing: Mutex::default(),
        });
        if IS_ENABLED {
            keyring.check_now().await?;
        }
        Ok(keyring)
    }

    /// Whether the tenant is known to have a ring, and so perhaps personal values.
    pub(crate) fn is_in_use(&self) -> bool {
        IS_ENABLED && self.cache.ring.get().is_some()
    }

    /// Learns of every erasure that had returned, on any node, when this was called. It costs a read
    /// of the log at most once in a [`KEY_LEASE`].
    pub(crate) async fn refresh(&self) -> Result<(), Error> {
        if !self.is_in_use() || self.cache.is_fresh() {
            return Ok(());
        }
        let now = Instant::now();
        Box::pin(self.check_since(now.checked_sub(KEY_LEASE).unwrap_or(now))).await
    }

    /// As [`Self::refresh`], for work that has met a personal value. Another node may just have made
    /// the ring.
    async fn refresh_for_value(&self) -> Result<(), Error> {
        if self.is_in_use() { self.refresh().await } else { self.check_now().await }
    }

    /// Learns of the ring, and of every erasure that is in the log by now.
    pub(crate) async fn check_now(&self) -> Result<(), Error> {
        // Where time is paused, as in a simulation, an earlier look may bear this very instant.
        self.check_since(Instant::now() + std::time::Duration::from_nanos(1)).await
    }

    async fn check_since(&self, since: Instant) -> Result<(), Error> {
        let asked = Instant::now();
        let mut failure = self.looking.lock().await;
        if self.cache.was_checked_since(since) {
            return Ok(());
        }
        // Otherwise each caller in the queue would wait for a time limit of its own.
        if let Some((_, error)) = failure.as_ref().filter(|(ended, _)| *ended > asked) {
            return Err(error.clone());
        }
        let began = Instant::now();
        let look = async {
            let followed = *self.followed.borrow();
            let followed = match followed {
                Some(followed) => Some((followed, None)),
                None => self.find_ring().await?.map(|(followed, ring)| (followed, Some(ring))),
            };
            let Some((followed, found)) = followed else { return Ok(()) };
            let followed = self.read_erasures(followed).await?;
            // No key is used before the erasures are known.
            found.into_iter().for_each(|ring| drop(self.cache.ring.set(ring)));
            self.followed.send_if_modified(|old| old.replace(followed) != Some(followed));
            Ok::<_, Error>(())
        };
        let outcome = with_reserve(look).await.map_err(work::key_failure);
        match &outcome {
            Ok(()) => self.cache.note_checked(began),
            Err(error) => *failure = Some((Instant::now(), error.clone())),
        }
        outcome
    }

    /// The ring that the log's marker names, and how far its erasures are finished.
    async fn find_ring(&self) -> Result<Option<(Followed, Ring)>, Error> {
        let marker = markers(&self.log).read(&marker_key(&self.naming)).await?;
        let Some(Marker { ring: name, is_imported }) = marker.map(|stored| stored.value) else {
            return Ok(None);
        };
        let Some(slot) = self.keys.read_slot(HASH_KEY, &name).await? else {
            let remedy = match (is_imported, self.is_apart) {
                (true, _) => {
                    "an export has no keys, so bring them with `dewdrop copy-keys`, or name their \
                     store with `key_store`. To go on without those values, run `dewdrop accept`"
                }
                (false, true) => "`key_store` names the wrong store, or one that has lost its keys",
                (false, false) => "they are in another store, so name that with `key_store`",
            };
            return Err(Error::configuration(format!(
                "the key store lacks the keys of this store's personal values (the keyring {name}): {remedy}"
            )));
        };
        // Two URLs may name one store, and then the slot has one version.
        if self.is_apart
            && let Some(own) = self.log.read_slot(HASH_KEY, &name).await?
            && own.version != slot.version
        {
            return Err(Error::configuration(
                "the store itself still has a copy of the keys in `key_store`, which no erasure would \
                 reach; run `dewdrop copy-keys --remove`",
            ));
        }
        let ring = slots::ring_in(&slot)?;
        Ok(Some((Followed::starting_at(self.finished_count(&ring).await?.0), ring)))
    }

    /// The tenant's ring, which is made if there is none.
    pub(crate) async fn ring(&self) -> Result<&Ring, Error> {
        if !self.is_in_use() {
            self.check_now().await?;
        }
        if !self.is_in_use() {
            self.create_ring().await.map_err(work::key_failure)?;
            self.check_now().await?;
        }
        self.cache.ring.get().ok_or_else(|| {
            Error::new(
                ErrorKind::Store,
                "the store does not show the keyring that it has just taken; retry",
            )
        })
    }

    async fn create_ring(&self) -> Result<(), Error> {
        let _one_at_a_time = self.finishing.lock().await;
        if markers(&self.log).read(&marker_key(&self.naming)).await?.is_some() {
            return Ok(());
        }
        slots::raise_schema_version(&*self.log).await;
        let name = ring_name(slots::create_ring(&*self.keys).await?.id);
        let marker = Marker { ring: name.clone(), is_imported: false };
        if !markers(&self.log).create(&marker_key(&self.naming), &marker).await? {
            // Another node has been first, unless the refusal was of a repeat of this very write.
            let first = markers(&self.log).read(&marker_key(&self.naming)).await?;
            if first.is_some_and(|first| first.value.ring != name) {
                Slots::<()>::new(&self.keys, HASH_KEY).remove(&name).await?;
            }
        }
        Ok(())
    }

    /// Notes that an import's keys have been found, so that `dewdrop accept` no longer gives them up.
    pub(crate) async fn confirm_import(&self) -> Result<(), Error> {
        let (markers, key) = (markers(&self.log), marker_key(&self.naming));
        let Some(marker) = markers.read(&key).await?.filter(|marker| marker.value.is_imported)
        else {
            return Ok(());
        };
        let confirmed = Marker { is_imported: false, ..marker.value };
        unless_changed(markers.write(&key, Some(marker.version), &confirmed).await).map(drop)
    }

    /// The ring, if [`Self::ring`] or a value has found it.
    pub(crate) fn known_ring(&self) -> Option<&Ring> {
        self.cache.ring.get()
    }
}

#[async_trait]
impl Refresh for Keyring {
    async fn refresh(&self) -> Result<(), Error> {
        Self::refresh(self).await
    }
}
