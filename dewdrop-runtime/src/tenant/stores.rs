//! Opens tenants' stores, and records which exist, so that a lost store is not created afresh.

use std::sync::Arc;

use super::Tenant;
use super::directory::SYSTEM;
use super::set::Tenants;
use crate::engine::stores::{Storage, Stores};
use crate::error::Error;
use crate::message::Position;
use crate::store::kinds::TENANT_STORE;
use crate::store::lazy::as_vanished;
use crate::store::url::is_in_memory;
use crate::store::{OpenMode, Slots, StoreSource};

impl Tenants {
    /// Opens a tenant's store and its models' databases. Only a new tenant's store is created.
    pub(crate) async fn open_stores(
        &self,
        name: &str,
        databases: Vec<(String, String)>,
    ) -> Result<Stores, Error> {
        let source = self.layout.source_of(name)?;
        let open_stores = Some(&self.layout.open_stores);
        if !matches!(&source, StoreSource::Url(url) if !is_in_memory(url)) {
            return Stores::open(source, OpenMode::Create, databases, open_stores).await;
        }
        let (slots, key) = self.existence_slot(name)?;
        let is_new = self.directory.is_tracked(name) && slots.read(&key).await?.is_none();
        let mode = if is_new { OpenMode::Create } else { OpenMode::Existing };
        let opened = Stores::open(source, mode, databases, open_stores).await;
        let opened = opened.map_err(|error| if is_new { error } else { as_vanished(error) })?;
        if is_new && opened.main.head().await? > Position::START {
            tracing::warn!(
                tenant = name,
                "a tenant that is new to `{SYSTEM}` has events already; if the store of `{SYSTEM}` was \
                 lost, restore it, since it alone knows the other tenants and whether their stores exist"
            );
        }
        // The slot is written before the tenant's first write, so that a store with data is never
        // taken for new.
        if is_new && let Err(error) = slots.create(&key, &()).await {
            opened.close().await?;
            let message =
                format!("cannot note in the store of `{SYSTEM}` that its store exists: {error}");
            return Err(Error::store(message));
        }
        Ok(opened)
    }

    /// Forgets that a tenant's store exists, after the store has been removed on purpose.
    pub(super) async fn forget_store(&self, name: &str) -> Result<(), Error> {
        let (slots, key) = self.existence_slot(name)?;
        slots.remove(&key).await
    }

    /// The slot, in the directory's store, whose presence says that the tenant's store was created.
    fn existence_slot(&self, name: &str) -> Result<(Slots<()>, String), Error> {
        let key = self.config.naming(SYSTEM)?.category(&name.to_ascii_lowercase());
        Ok((Slots::new(&self.directory.store, TENANT_STORE), key))
    }
}

impl Tenant {
    pub(super) async fn storage(&self, tenants: &Tenants) -> Result<&Storage, Error> {
        let open = async || {
            let config = &self.config;
            let name = &self.name;
            let registry = config.registry(tenants.contexts.context_named(name))?;
            let stores = tenants.open_stores(name, config.databases(name, &registry)).await?;
            let open_stores = Some(&tenants.layout.open_stores);
            let stores = stores.with_key_store(config.key_store_of(name), open_stores).await?;
            config.storage(Some(Arc::clone(name)), stores, tenants.stop.child_token()).await
        };
        self.storage.get_or_try_init(open).await
    }
}
