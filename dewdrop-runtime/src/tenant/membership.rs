//! Creates and deletes tenants, and follows the changes that other nodes make.

use std::sync::Arc;

use super::Tenant;
use super::directory::{Directory, Member, Members, check_name};
use super::set::{Tenants, unknown};
use crate::backoff::Backoff;
use crate::engine::stores::Stores;
use crate::error::{Error, ErrorKind};
use crate::keyring::slots::{marker_key, markers, remove_ring};
use crate::panics;
use crate::store::kinds::TENANTS;
use crate::store::slots::unless_changed;
use crate::store::{OpenMode, Store};
use crate::tasks::erased;

const MOST_TENANTS: usize = 100_000;

impl Tenants {
    fn accepts(&self, name: &str) -> bool {
        let passes = |filter: &dyn Fn(&str) -> bool| {
            panics::catch("the tenant filter", || filter(name)).unwrap_or_else(|error| {
                tracing::error!(name, %error, "a tenant is left out");
                false
            })
        };
        self.contexts.listed.contains(name)
            || self.filter.as_deref().is_none_or(|filter| passes(filter))
    }

    /// Changes the stored directory, and gives the tenants that this node must now close.
    async fn change(
        self: &Arc<Self>,
        change: impl Fn(&mut Members) -> Result<(), Error> + Sync,
    ) -> Result<Vec<Arc<Tenant>>, Error> {
        let Directory { slots, key, applied, .. } = &self.directory;
        let _applied = applied.lock().await;
        loop {
            let (before, version) =
                slots.read(key).await?.map(|stored| (stored.value, stored.version)).unzip();
            let mut members = before.clone().unwrap_or_default();
            change(&mut members)?;
            if before.as_ref() == Some(&members)
                || unless_changed(slots.write(key, version, &members).await)?
            {
                return Ok(self.adopt(&members));
            }
        }
    }

    /// Makes this node's set match `members`, and gives the tenants that have left the set.
    fn adopt(self: &Arc<Self>, members: &Members) -> Vec<Arc<Tenant>> {
        let is_wanted = |member: &&Member| {
            !member.is_deleted && check_name(&member.name).is_ok() && self.accepts(&member.name)
        };
        let wanted: Vec<_> =
            members.values().filter(is_wanted).map(|member| &member.name).collect();
        let untracked = members.values().filter(|member| !member.is_tracked);
        *self.directory.untracked.lock() = untracked.map(|member| member.name.clone()).collect();
        let mut known = self.known.write();
        let mut old = std::mem::take(&mut *known);
        for name in wanted {
            let tenant = old.remove(name).unwrap_or_else(|| Tenant::start(self, name));
            known.insert(name.clone(), tenant);
        }
        old.into_values().collect()
    }

    /// Adds tenants. With `must_be_new`, a tenant that exists already is an error.
    pub(crate) async fn add(
        self: &Arc<Self>,
        names: &[String],
        must_be_new: bool,
    ) -> Result<(), Error> {
        let exists = |message| Err(Error::new(ErrorKind::AlreadyExists, message));
        let add = |members: &mut Members, name: &String| {
            let is_full = members.len() >= MOST_TENANTS;
            match members.get(&name.to_ascii_lowercase()) {
                Some(other) if other.name != *name => exists(format!(
                    "{name:?} would share a store with {:?}, from which it differs only in case",
                    other.name
                )),
                Some(other) if must_be_new && !other.is_deleted => {
                    exists(format!("the tenant {name:?} exists already"))
                }
                None if is_full => {
                    Err(Error::invalid(format!("there are at most {MOST_TENANTS} tenants")))
                }
                other => {
                    let is_tracked = other.is_none_or(|other| other.is_tracked);
                    let member = Member { name: name.clone(), is_deleted: false, is_tracked };
                    members.insert(name.to_ascii_lowercase(), member);
                    Ok(())
                }
            }
        };
        let gone =
            self.change(|members| names.iter().try_for_each(|name| add(members, name))).await?;
        close_in_background(gone);
        Ok(())
    }

    pub(crate) async fn create(self: &Arc<Self>, name: &str) -> Result<(), Error> {
        self.admit()?;
        check_name(name)?;
        if !self.accepts(name) {
            return Err(Error::refused(format!("the tenant filter does not let {name:?} through")));
        }
        let added = self.add(&[name.to_owned()], true).await;
        self.confirm_refusal(added).await?;
        let Err(error) = self.named(name)?.open().await else { return Ok(()) };
        if let Err(error) = self.delete(name, false).await {
            tracing::warn!(name, %error, "a tenant whose store cannot be opened stays in the set");
        }
        Err(error)
    }

    /// A context that the program names has to stay.
    pub(crate) fn can_delete(&self, name: &str) -> bool {
        self.contexts.undeletable.iter().all(|context| context != name)
    }

    pub(crate) async fn delete(
        self: &Arc<Self>,
        name: &str,
        removes_data: bool,
    ) -> Result<(), Error> {
        self.admit()?;
        if !self.can_delete(name) {
            return Err(Error::refused(format!(
                "{name:?} is a context that the program names, so it cannot be deleted"
            )));
        }
        if removes_data && self.layout.is_shared() {
            return Err(Error::refused(format!(
                "{name:?} shares its store with the other tenants, so its data cannot be removed; use `delete_tenant`"
            )));
        }
        if let Ok(tenant) = self.named(name) {
            tenant.drain().await;
        }
        let key = name.to_ascii_lowercase();
        let mark_deleted = |members: &mut Members| {
            let is_it =
                |member: &&mut Member| member.name == name && (removes_data || !member.is_deleted);
            let member = members.get_mut(&key).filter(is_it).filter(|_| self.accepts(name));
            member.map(|member| member.is_deleted = true).ok_or_else(|| unknown(name))
        };
        let gone = self.confirm_refusal(self.change(mark_deleted).await).await?;
        let (own, others): (Vec<_>, _) = gone.into_iter().partition(|gone| *gone.name == *name);
        close_in_background(others);
        for tenant in own {
            tenant.close().await?;
        }
        if removes_data {
            self.remove_data(name).await.map_err(|error| {
                error.during(format_args!("{name:?} is deleted, but not its data"))
            })?;
            let forget = |members: &mut Members| {
                members.retain(|other, member| *other != key || !member.is_deleted);
                Ok(())
            };
            close_in_background(self.change(forget).await?);
        }
        Ok(())
    }

    /// Confirms that the directory is durable before `AlreadyExists` or `NotFound` is returned. A
    /// caller whose first try had an unknown outcome takes either error as that try's success.
    async fn confirm_refusal<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        if let Err(error) = &outcome
            && matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound)
        {
            self.directory.slots.confirm().await?;
        }
        outcome
    }

    async fn remove_data(&self, name: &str) -> Result<(), Error> {
        // Waits for other nodes to see the deletion, since they would otherwise create the store
        // anew.
        let settings = &self.config.settings;
        tokio::time::sleep(settings.poll_interval.saturating_mul(3).min(settings.lease)).await;
        let databases = self.config.databases(name, &self.config.registry(None)?);
        let source = self.layout.source_of(name)?;
        let opened = Stores::open(source, OpenMode::Create, databases, None).await;
        // Under SQLite's `mode=rw`, opening does not create a missing file, so nothing is left to
        // remove.
        if opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return self.forget_store(name).await;
        }
        let stores = opened?;
        self.remove_keys(name, &stores.main).await?;
        let others = stores.owned.iter().filter(|other| !Arc::ptr_eq(other, &stores.main));
        for store in others.chain([&stores.main]).collect::<Vec<_>>() {
            store.destroy().await?;
        }
        self.forget_store(name).await
    }

    /// Takes a tenant's keys out of the key store, which may have other tenants' too.
    async fn remove_keys(&self, name: &str, log: &Arc<dyn Store>) -> Result<(), Error> {
        let Some(source) = self.config.key_store_of(name) else { return Ok(()) };
        let key = marker_key(&self.config.naming(name)?);
        let Some(marker) = markers(log).read(&key).await? else { return Ok(()) };
        let keys = Stores::open(source, OpenMode::Existing, Vec::new(), None).await?;
        remove_ring(&*keys.main, &marker.value.ring).await.and(keys.close().await)
    }

    /// Learns of the tenants that other nodes create and delete.
    pub(super) async fn follow_directory(self: Arc<Self>) {
        let mut outage = Backoff::for_outage();
        loop {
            tokio::time::sleep(self.config.settings.poll_interval).await;
            match self.read_directory().await {
                Ok(()) => outage = Backoff::for_outage(),
                Err(error) => {
                    tracing::warn!(%error, "cannot read the set of tenants");
                    outage.pause().await;
                }
            }
        }
    }

    async fn read_directory(self: &Arc<Self>) -> Result<(), Error> {
        let Directory { store, slots, key, applied, .. } = &self.directory;
        let mut applied = applied.lock().await;
        if let Some(slot) =
            store.read_slot(TENANTS, key).await?.filter(|slot| Some(slot.version) != *applied)
            && self.admit().is_ok()
        {
            let members = slots.decode(slot)?;
            *applied = Some(members.version);
            close_in_background(self.adopt(&members.value));
        }
        Ok(())
    }
}

fn close_in_background(tenants: Vec<Arc<Tenant>>) {
    for tenant in tenants {
        tokio::spawn(erased(async move {
            if let Err(error) = tenant.close().await {
                tracing::warn!(tenant = &*tenant.name, %error, "a deleted tenant did not close cleanly");
            }
        }));
    }
}
