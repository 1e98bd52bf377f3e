//! The slots of one kind, as JSON documents of one type.

use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{ExpectedVersion, Slot, SlotChange, SlotVersion, Store, StoreError, singly};
use crate::error::{Error, ErrorKind};
use crate::limits::{PAGE_BYTES, SLOT_BYTES};

/// A listing's first page is small, since most callers need only the first slots.
const FIRST_PAGE: usize = 2;
const LARGEST_PAGE: usize = 256;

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

impl<T: Serialize + DeserializeOwned> Slots<T> {
    pub(crate) fn new(store: &Arc<dyn Store>, kind: impl Into<Arc<str>>) -> Self {
        Self { store: Arc::clone(store), kind: kind.into(), document: PhantomData }
    }

    pub(crate) fn kind(&self) -> &str {
        &self.kind
    }

    pub(crate) fn decode(&self, slot: Slot) -> Result<Stored<T>, Error> {
        let value = self.decode_part(&slot)?;
        Ok(Stored { key: slot.key, version: slot.version, value })
    }

    /// Decodes a slot as a type that may have only some of its fields.
    pub(crate) fn decode_part<'a, P: Deserialize<'a>>(&self, slot: &'a Slot) -> Result<P, Error> {
        serde_json::from_slice(&slot.data).map_err(|cause| {
            Error::decoding(format!(
                "the slot {:?} of the kind {:?} is damaged: {cause}; restore it from a backup",
                slot.key, self.kind
            ))
        })
    }

    fn encode(&self, key: &str, value: &T, limit: usize) -> Result<Vec<u8>, Error> {
        let problem = match serde_json::to_vec(value) {
            Ok(data) if data.len() <= limit => return Ok(data),
            Ok(data) => format!("it has {} bytes, and the limit is {limit}", data.len()),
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
        let data = self.encode(key, value, SLOT_BYTES)?;
        Ok(self.store.write_slot(&self.kind, key, expected, &data).await?)
    }

    /// Makes a slot, and gives `false` if there is one already.
    pub(crate) async fn create(&self, key: &str, value: &T) -> Result<bool, Error> {
        unless_changed(self.write(key, None, value).await)
    }

    /// Applies `change`, again if another writer comes first, and gives the value before and after.
    /// A missing slot counts as the default, and nothing is written unless the value changes.
    pub(crate) async fn update(
        &self,
        key: &str,
        change: impl Fn(&mut T),
    ) -> Result<(Option<T>, T), Error>
    where
        T: Clone + Default + PartialEq,
    {
        loop {
            let (version, before) =
                self.read(key).await?.map(|one| (one.version, one.value)).unzip();
            let mut after = before.clone().unwrap_or_default();
            change(&mut after);
            if after == *before.as_ref().unwrap_or(&T::default())
                || unless_changed(self.write(key, version, &after).await)?
            {
                return Ok((before, after));
            }
        }
    }

    /// Deletes a slot at whatever version, even a damaged one.
    pub(crate) async fn remove(&self, key: &str) -> Result<(), Error> {
        singly::change_slot(&*self.store, &self.removing(key.to_owned())).await?;
        Ok(())
    }

    /// Makes changes in this kind's store, in any order, and atomically only if the store can.
    pub(crate) async fn change_each(&self, changes: Vec<SlotChange>) -> Result<(), Error> {
        Ok(singly::change_each(&*self.store, changes).await?)
    }

    /// The slots with the first of these keys, undecoded: at least one, and up to about 4 MiB.
    pub(crate) async fn read_some(&self, keys: &[String]) -> Result<Vec<Option<Slot>>, Error> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let slots = self.store.read_slots(&self.kind, keys).await?;
        if slots.is_empty() {
            return Err(Error::store("the store's `read_slots` gave no answer; it must give one"));
        }
        Ok(slots)
    }

    /// For each prefix, the first `limit` slots whose keys start with it. The rest of such a key
    /// must be hexadecimal.
    pub(crate) async fn list_prefixes(
        &self,
        prefixes: &[String],
        limit: usize,
    ) -> Result<Vec<Vec<Stored<T>>>, Error> {
        if prefixes.is_empty() {
            return Ok(Vec::new());
        }
        let ranges: Vec<_> =
            prefixes.iter().map(|prefix| prefix.clone()..format!("{prefix}g")).collect();
        let lists = self.store.list_ranges(&self.kind, &ranges, limit).await?;
        if lists.len() != ranges.len() {
            return Err(Error::store("the store's `list_ranges` must give a list for each range"));
        }
        let decode = |slots: Vec<Slot>| slots.into_iter().map(|slot| self.decode(slot)).collect();
        lists.into_iter().map(decode).collect()
    }

    /// Call this before reporting success from what was read; see [`Store::confirm`].
    pub(crate) async fn confirm(&self) -> Result<(), Error> {
        confirm(&*self.store).await
    }

    /// The keys of the first slots, even of damaged ones.
    pub(crate) async fn first_keys(&self, limit: usize) -> Result<Vec<String>, Error> {
        let slots = self.store.list_slots(&self.kind, "", limit).await?;
        Ok(slots.into_iter().map(|slot| slot.key).collect())
    }

    pub(crate) async fn clear(&self) -> Result<(), Error> {
        loop {
            let keys = self.first_keys(LARGEST_PAGE).await?;
            if keys.is_empty() {
                return Ok(());
            }
            self.change_each(keys.into_iter().map(|key| self.removing(key)).collect()).await?;
        }
    }

    pub(crate) fn writing(
        &self,
        key: String,
        expected: impl Into<ExpectedVersion>,
        value: &T,
    ) -> Result<SlotChange, Error> {
        let data = self.encode(&key, value, SLOT_BYTES)?;
        Ok(SlotChange::write(Arc::clone(&self.kind), key, expected.into(), data))
    }

    /// A write of a value whose size has been checked before, and may have grown a little since.
    pub(crate) fn writing_unlimited(
        &self,
        key: String,
        expected: Option<SlotVersion>,
        value: &T,
    ) -> Result<SlotChange, Error> {
        let data = self.encode(&key, value, usize::MAX)?;
        Ok(SlotChange::write(Arc::clone(&self.kind), key, expected.into(), data))
    }

    /// A write that replaces whatever is there.
    pub(crate) fn putting(&self, key: String, value: &T) -> Result<SlotChange, Error> {
        self.writing(key, ExpectedVersion::Any, value)
    }

    pub(crate) fn deleting(&self, key: String, version: SlotVersion) -> SlotChange {
        SlotChange::delete(Arc::clone(&self.kind), key, Some(version))
    }

    /// A deletion of whatever is there.
    pub(crate) fn removing(&self, key: String) -> SlotChange {
        SlotChange::delete(Arc::clone(&self.kind), key, None)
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
        Listing {
            slots: self,
            pages,
            prefix: prefix.to_owned(),
            page: Vec::new().into_iter(),
            bytes_given: 0,
        }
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
pub struct SlotPages<'a> {
    /// Where the slots are.
    pub store: &'a dyn Store,
    /// Their kind.
    pub kind: &'a str,
    /// The least key of the next page; `None` after the last.
    pub from: Option<String>,
    /// The most slots in a page.
    pub size: usize,
}

impl SlotPages<'_> {
    /// The next page, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Slot>>, Error> {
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
    bytes_given: usize,
}

impl<T: Serialize + DeserializeOwned> Listing<'_, T> {
    /// Passes over the keys before `key`.
    pub(crate) fn starting_at(mut self, key: &str) -> Self {
        self.pages.from = Some(key.max(&self.prefix).to_owned());
        self
    }

    /// Sizes the first page for about this many small slots.
    pub(crate) fn expecting(mut self, count: usize) -> Self {
        self.pages.size = count.clamp(FIRST_PAGE, LARGEST_PAGE);
        self
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Stored<T>>, Error> {
        self.next_undecoded().await?.map(|slot| self.slots.decode(slot)).transpose()
    }

    pub(crate) async fn next_undecoded(&mut self) -> Result<Option<Slot>, Error> {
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
        self.bytes_given += slot.as_ref().map_or(0, |slot| slot.data.len());
        Ok(slot)
    }

    /// The stored size of the slots that `next` has given.
    pub(crate) fn bytes_given(&self) -> usize {
        self.bytes_given
    }

    pub(crate) async fn all(mut self) -> Result<Vec<Stored<T>>, Error> {
        let mut all = Vec::new();
        while let Some(stored) = self.next().await? {
            all.push(stored);
        }
        Ok(all)
    }
}
