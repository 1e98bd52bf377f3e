//! Finds a store's slots. Every processor has a state slot, whose key names its other kinds.

use crate::error::Error;
use crate::store::kinds::{
    ASSOCIATION, CANCELLED, ENDED_ASSOCIATION, HANDLERS, INPUTS, LETTER, NAMES, PROCESSOR, SAGA,
    TENANT_STORE, TENANTS, TIMER, of_processor,
};
use crate::store::slots::SlotPages;
use crate::store::{Store, StoreError};

/// Slots per page. It is small because slots may be large, and stores limit a page only by count.
const PAGE: usize = 32;

/// The kinds that belong to no processor, and hold no position.
pub(super) const PLAIN: [&str; 5] = [TENANTS, TENANT_STORE, HANDLERS, INPUTS, NAMES];

/// The kinds of one processor's slots.
pub(super) struct Kinds {
    pub letters: String,
    pub timers: String,
    pub sagas: String,
    pub associations: String,
    pub ended_associations: String,
    pub cancelled: String,
}

impl Kinds {
    pub(super) fn of(processor: &str) -> Self {
        let [letters, timers, sagas, associations, ended_associations, cancelled] =
            [LETTER, TIMER, SAGA, ASSOCIATION, ENDED_ASSOCIATION, CANCELLED]
                .map(|kind| of_processor(kind, processor));
        Self { letters, timers, sagas, associations, ended_associations, cancelled }
    }

    pub(super) fn all(self) -> [String; 6] {
        [
            self.letters,
            self.timers,
            self.sagas,
            self.associations,
            self.ended_associations,
            self.cancelled,
        ]
    }
}

/// The context whose log a processor reads, or `None` if it reads the store that holds its state.
pub(super) fn context_of(processor: &str) -> Option<&str> {
    processor.split_once('<').map(|(_, context)| context)
}

pub(super) fn pages<'a>(store: &'a dyn Store, kind: &'a str) -> SlotPages<'a> {
    SlotPages { store, kind, from: Some(String::new()), size: PAGE }
}

/// The slot kinds of every processor's work: its letters, timers, sagas and what goes with them.
pub(super) async fn kinds_of_work(store: &dyn Store) -> Result<Vec<String>, Error> {
    let mut states = pages(store, PROCESSOR);
    let mut kinds = Vec::new();
    while let Some(page) = states.next().await? {
        kinds.extend(page.iter().flat_map(|slot| Kinds::of(&slot.key).all()));
    }
    Ok(kinds)
}

/// Writes a slot, replacing any that is there.
pub(super) async fn put(
    store: &dyn Store,
    kind: &str,
    key: &str,
    data: &[u8],
) -> Result<(), Error> {
    let outcome = async {
        match store.write_slot(kind, key, None, data).await {
            Err(StoreError::SlotChanged) => {}
            outcome => return outcome,
        }
        let version = store.read_slot(kind, key).await?.map(|slot| slot.version);
        store.write_slot(kind, key, version, data).await
    };
    outcome.await.map(drop).map_err(|error| {
        Error::from(error)
            .during(format_args!("cannot store the slot {key:?} of the kind {kind:?}"))
    })
}
