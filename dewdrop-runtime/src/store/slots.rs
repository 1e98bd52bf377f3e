//! The slots of one kind, as JSON documents of one type.

use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Slot, SlotVersion, Store, StoreError};
use crate::error::{Error, ErrorKind};
use crate::limits::{PAGE_BYTES, SLOT_BYTES};

/// A listing's first page is small, since most callers need only the first slots.
const FIRST_PAGE: usize = 2;
const LARGEST_PAGE: usize = 128;

pub(crate) struct Slots<T> {
    store: Arc<dyn Store>,
    kind: Arc<str>,
    document: PhantomData<fn() -> T>,
}

pub(crate) struct Stored<T> {
    pub key: String,
    pub version: SlotVersion,
    pub value: T,
}

/// A write or a deletion that is made later, perhaps inside a transaction.
#[derive(Clone)]
pub struct SlotChange {
    pub(crate) kind: Arc<str>,
    pub(crate) key: String,
    pub(crate) expected: Option<SlotVersion>,
    /// `None` deletes.
    pub(crate) data: Option<Vec<u8>>,
}

impl SlotChange {
    pub(crate) async fn apply(&self, store: &dyn Store) -> Result<(), StoreError> {
        let Self { kind, key, .. } = self;
        match (&self.data, self.expected) {
            (Some(data), expected) => store.write_slot(kind, key, expected, data).await.map(drop),
            (None, Some(expected)) => store.delete_slot(kind, key, expected).await,
            (None, None) => Ok(()),
        }
    }
}

impl<T: Serialize + DeserializeOwned> Slots<T> {
    pub(crate) fn new(store: &Arc<dyn Store>, kind: impl Into<Arc<str>>) -> Self {
        Self { store: Arc::clone(store), kind: kind.into(), document: PhantomData }
    }

    pub(crate) fn decode(&self, slot: Slot) -> Result<Stored<T>, Error> {
        let Slot { key, version, data } = slot;
        match serde_json::from_slice(&data) {
            Ok(value) => Ok(Stored { key, version, value }),
            Err(cause) => Err(Error::decoding(format!(
                "the slot {key:?} of the kind {:?} is damaged: {cause}; restore it from a backup",
                self.kind
            ))),
        }
    }

    fn encode(&self, key: &str, value: &T) -> Result<Vec<u8>, Error> {
        let problem = match serde_json::to_vec(value) {
            Ok(data) if data.len() <= SLOT_BYTES => return Ok(data),
            Ok(data) => format!("it has {} bytes, and the limit is {SLOT_BYTES}", data.len()),
            Err(cause) => cause.to_string(),
        };
        let message = format!("cannot store {key:?} in {:?}: {problem}", self.kind);
        Err(Error::encoding(message))
    }

    pub(crate) async fn read(&self, key: &str) -> Result<Option<Stored<T>>, Error> {
        self.store.read_slot(&self.kind, key).await?.map(|slot| self.decode(slot)).transpose()
    }

    /// Fails with the kind `Conflict` unless the slot is at `expected`.
    pub(crate) async fn write(
        &self,
        key: &str,
        expected: Option<SlotVersion>,
        value: &T,
    ) -> Result<SlotVersion, Error> {
        let data = self.encode(key, value)?;
        Ok(self.store.write_slot(&self.kind, key, expected, &data).await?)
    }

    /// Makes a slot, and gives `false` if there is one already.
    pub(crate) async fn create(&self, key: &str, value: &T) -> Result<bool, Error> {
        unless_changed(self.write(key, None, value).await)
    }

    /// Gives `false` unless the slot was at `version`.
    pub(crate) async fn delete(&self, key: &str, version: SlotVersion) -> Result<bool, Error> {
        unless_changed(self.store.delete_slot(&self.kind, key, version).await.map_err(Error::from))
    }

    /// Deletes a slot at whatever version, even a damaged one.
    pub(crate) async fn remove(&self, key: &str) -> Result<(), Error> {
        while let Some(slot) = self.store.read_slot(&self.kind, key).await?
            && !self.delete(key, slot.version).await?
        {}
        Ok(())
    }

    /// Call this before reporting success from what was read; see [`Store::confirm`].
    pub(crate) async fn confirm(&self) -> Result<(), Error> {
        confirm(&*self.store).await
    }

    pub(crate) async fn clear(&self) -> Result<(), Error> {
        loop {
            let slots = self.store.list_slots(&self.kind, "", LARGEST_PAGE).await?;
            if slots.is_empty() {
                return Ok(());
            }
            let deletions = slots.iter().map(|slot| self.delete(&slot.key, slot.version));
            futures_util::future::try_join_all(deletions).await?;
        }
    }

    pub(crate) fn writing(
        &self,
        key: String,
        expected: Option<SlotVersion>,
        value: &T,
    ) -> Result<SlotChange, Error> {
        let data = Some(self.encode(&key, value)?);
        Ok(SlotChange { kind: Arc::clone(&self.kind), key, expected, data })
    }

    pub(crate) fn deleting(&self, key: String, version: SlotVersion) -> SlotChange {
        SlotChange { kind: Arc::clone(&self.kind), key, expected: Some(version), data: None }
    }

    pub(crate) async fn first(&self) -> Result<Option<Stored<T>>, Error> {
        let slot = self.store.list_slots(&self.kind, "", 1).await?.pop();
        slot.map(|slot| self.decode(slot)).transpose()
    }

    /// The slots whose keys start with `prefix`, in order.
    pub(crate) fn list(&self, prefix: &str) -> Listing<'_, T> {
        let pages = SlotPages {
            store: &*self.store,
            kind: &self.kind,
            from: Some(prefix.to_owned()),
            size: FIRST_PAGE,
        };
        Listing { slots: self, pages, prefix: prefix.to_owned(), page: Vec::new().into_iter() }
    }
}

/// [`Store::confirm`], with any failure reported as an unknown outcome: what was read may or may
/// not last.
pub(crate) async fn confirm(store: &dyn Store) -> Result<(), Error> {
    Ok(store.confirm().await.map_err(|error| StoreError::OutcomeUnknown(error.to_string()))?)
}

/// Whether a slot write succeeded, where a conflict gives `false` instead of an error.
pub(crate) fn unless_changed<T>(outcome: Result<T, Error>) -> Result<bool, Error> {
    match outcome {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == ErrorKind::Conflict => Ok(false),
        Err(error) => Err(error),
    }
}

/// The slots of one kind, undecoded, a page at a time.
pub(crate) struct SlotPages<'a> {
    pub store: &'a dyn Store,
    pub kind: &'a str,
    /// The least key of the next page; `None` after the last.
    pub from: Option<String>,
    pub size: usize,
}

impl SlotPages<'_> {
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<Slot>>, Error> {
        let Some(from) = self.from.take() else { return Ok(None) };
        let page = self.store.list_slots(self.kind, &from, self.size).await?;
        // No key holds a NUL, so this is the least key after the last.
        self.from = page.get(self.size - 1).map(|last| format!("{}\u{1}", last.key));
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}

pub(crate) struct Listing<'a, T> {
    slots: &'a Slots<T>,
    prefix: String,
    pages: SlotPages<'a>,
    page: std::vec::IntoIter<Slot>,
}

impl<T: Serialize + DeserializeOwned> Listing<'_, T> {
    /// Passes over the keys before `key`.
    pub(crate) fn starting_at(mut self, key: &str) -> Self {
        self.pages.from = Some(key.max(&self.prefix).to_owned());
        self
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Stored<T>>, Error> {
        if self.page.len() == 0
            && let Some(page) = self.pages.next().await?
        {
            // Stores limit a page of slots only by count, so large slots need smaller pages.
            let largest = page.iter().map(|slot| slot.data.len()).max().unwrap_or(0);
            let fitting = (PAGE_BYTES / largest.max(1)).clamp(FIRST_PAGE, LARGEST_PAGE);
            self.pages.size = fitting.min(self.pages.size * 8);
            self.page = page.into_iter();
        }
        let slot = self.page.next().filter(|slot| slot.key.starts_with(&self.prefix));
        slot.map(|slot| self.slots.decode(slot)).transpose()
    }

    pub(crate) async fn all(mut self) -> Result<Vec<Stored<T>>, Error> {
        let mut all = Vec::new();
        while let Some(stored) = self.next().await? {
            all.push(stored);
        }
        Ok(all)
    }
}
