//! The directory: the stored list of tenants, which is one slot in the store of `_system`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::layout::StoreLayout;
use crate::engine::config::EngineConfig;
use crate::error::Error;
use crate::store::kinds::TENANTS;
use crate::store::{OpenMode, Opener, Probe, SlotVersion, Slots, Store, StoreSource, unfinished};

/// The longest tenant name. A PostgreSQL schema's name has at most 63 bytes, and may hold more than
/// the tenant's name.
pub(crate) const NAME_BYTES: usize = 48;
pub(super) const SYSTEM: &str = "_system";
/// Keyed by the name in lower case, since some file systems and every stream prefix ignore case.
pub(super) type Members = BTreeMap<String, Member>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Member {
    pub name: String,
    /// A deleted tenant's data is kept, so its name stays taken.
    pub is_deleted: bool,
    /// Whether a slot records that the tenant's store has been created. A member from format 1 has
    /// no such slot, and its store is taken to exist.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_tracked: bool,
}

pub(crate) struct Directory {
    pub store: Arc<dyn Store>,
    #[cfg_attr(not(feature = "edge"), allow(dead_code, reason = "only the gateway asks"))]
    pub probe: Arc<Probe>,
    is_owned: bool,
    pub(super) slots: Slots<Members>,
    pub(super) key: String,
    /// The version of the list that a poll last applied. The lock is held from reading the list to
    /// applying it, so that an older list never replaces a newer one.
    pub(super) applied: Mutex<Option<SlotVersion>>,
    /// The names of the members that are not tracked.
    pub(super) untracked: parking_lot::Mutex<BTreeSet<String>>,
}

pub(super) fn check_name(name: &str) -> Result<(), Error> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    if name.len() <= NAME_BYTES
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(is_allowed)
    {
        return Ok(());
    }
    let shown: String = name.chars().take(2 * NAME_BYTES).collect();
    Err(Error::invalid(format!(
        "{shown:?} cannot name a tenant: use an ASCII letter and then letters, digits, `-` and `_`, {NAME_BYTES} at most"
    )))
}

impl Directory {
    pub(crate) async fn open(config: &EngineConfig, layout: &StoreLayout) -> Result<Self, Error> {
        let failed =
            |error: Error| error.during(format_args!("cannot open the store of `{SYSTEM}`"));
        let (store, is_owned) = match layout.source_of(SYSTEM)? {
            StoreSource::Url(url) => {
                let opener = Opener::with_shared_pools();
                let opened = opener.open(&url, OpenMode::Create, Arc::default()).boxed().await;
                (opened.map_err(failed)?, true)
            }
            StoreSource::Value(store) => (store, false),
        };
        unfinished::refuse(&*store).await.map_err(failed)?;
        store.tail_guard().inspect(|guard| guard.arm());
        let key = config.naming(SYSTEM)?.category("all");
        Ok(Self {
            slots: Slots::new(&store, TENANTS),
            store,
            probe: Arc::default(),
            is_owned,
            key,
            applied: Mutex::new(None),
            untracked: parking_lot::Mutex::default(),
        })
    }

    /// Fails once the file of the directory's store is gone.
    #[cfg(feature = "edge")]
    pub(crate) fn check_intact(&self) -> Result<(), Error> {
        Ok(self.store.tail_guard().map_or(Ok(()), |guard| guard.check())?)
    }

    pub(super) fn is_tracked(&self, name: &str) -> bool {
        !self.untracked.lock().contains(name)
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        if self.is_owned { Ok(self.store.close().await?) } else { Ok(()) }
    }
}
