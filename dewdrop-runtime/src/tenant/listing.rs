//! Lists the tenants whose data a program would serve, without starting any or writing anything.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;

use super::directory::{Members, SYSTEM, check_name};
use super::layout::StoreLayout;
use super::routes::ContextRoutes;
use super::set::Tenancy;
use crate::component::Registry;
use crate::engine::config::EngineConfig;
use crate::error::Error;
use crate::panics;
use crate::store::kinds::{TENANT_STORE, TENANTS};
use crate::store::{OpenMode, Opener, Slots, Store, StoreSource};

pub(crate) struct ListedTenant {
    pub name: String,
    pub source: StoreSource,
    /// Whether the directory says that the tenant's store was created.
    pub must_exist: bool,
}

/// The stored tenants that the filter accepts, and those that the program names.
pub(crate) async fn list_tenants(
    config: &EngineConfig,
    Tenancy { filter, stores, routes, .. }: Tenancy,
    source: StoreSource,
    registries: &[Registry],
) -> Result<Vec<ListedTenant>, Error> {
    let listed = ContextRoutes::new(config, registries, routes, filter.is_some())?.listed;
    let layout = StoreLayout::new(config, source, stores, registries)?;
    let read = async {
        let url = match layout.source_of(SYSTEM)? {
            StoreSource::Value(store) => return stored_tenants(config, &store).await,
            StoreSource::Url(url) => url,
        };
        let store =
            Opener::default().open(&url, OpenMode::ReadOnly, Arc::default()).boxed().await?;
        let tenants = stored_tenants(config, &store).await;
        store.close().await?;
        tenants
    };
    let failed = |error: Error| error.during(format_args!("cannot read the store of `{SYSTEM}`"));
    let mut names = read.await.map_err(failed)?;
    for name in &listed {
        check_name(name)?;
        names.entry(name.clone()).or_default();
    }
    let mut tenants = Vec::new();
    for (name, must_exist) in names {
        let passes =
            |filter: &dyn Fn(&str) -> bool| panics::catch("the tenant filter", || filter(&name));
        if listed.contains(&name) || filter.as_deref().map_or(Ok(true), |filter| passes(filter))? {
            tenants.push(ListedTenant { source: layout.source_of(&name)?, name, must_exist });
        }
    }
    Ok(tenants)
}

/// Each tenant in the directory that is not deleted, with whether its store was created.
async fn stored_tenants(
    config: &EngineConfig,
    store: &Arc<dyn Store>,
) -> Result<BTreeMap<String, bool>, Error> {
    let naming = config.naming(SYSTEM)?;
    let members = Slots::<Members>::new(store, TENANTS).read(&naming.category("all")).await?;
    let mut tenants = BTreeMap::new();
    for (key, member) in members.map(|stored| stored.value).unwrap_or_default() {
        if !member.is_deleted && check_name(&member.name).is_ok() {
            let must_exist = !member.is_tracked
                || store.read_slot(TENANT_STORE, &naming.category(&key)).await?.is_some();
            tenants.insert(member.name, must_exist);
        }
    }
    Ok(tenants)
}
