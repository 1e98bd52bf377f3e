//! What every engine of an application is built from.

use std::any::TypeId;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::followers::Follower;
use super::handle::ProvideApp;
use super::stores::{Storage, Stores};
use crate::component::names::ProgramNames;
use crate::component::{Registry, Selection};
use crate::config::Settings;
use crate::config::settings::DEFAULT_TENANT;
use crate::error::Error;
use crate::feed::Feed;
use crate::handler::{Interceptors, Observer, Services, Waits};
use crate::keyring::Keyring;
use crate::message::{Catalog, Erased, Naming};
use crate::panics;
use crate::store::guarded::Guarded;
use crate::store::keys::KeyFinder;
use crate::store::{StoreSource, unfinished};
use crate::work::Timers;
use crate::work::follow_up::SharedGuard;
use crate::work::timers::OUTBOX;

/// What a tenant's name replaces, in URLs and in the stream prefix.
pub(crate) const PLACEHOLDER: &str = "{tenant}";

/// Makes the value of an `Inject<T>` from a tenant's name.
pub(crate) type Provider = Box<dyn Fn(&str) -> Arc<Erased> + Send + Sync>;

pub(crate) struct EngineConfig {
    pub selection: Selection,
    pub catalog: Arc<Catalog>,
    pub interceptors: Arc<Interceptors>,
    pub observer: Arc<dyn Observer>,
    pub settings: Settings,
    /// `None` if each tenant's keys are in its own store.
    pub key_store: Option<StoreSource>,
    pub providers: HashMap<TypeId, Provider>,
    pub provide_app: ProvideApp,
    /// The names of the aggregates that have a `java_class`.
    pub java_aggregates: Vec<&'static str>,
    pub node_id: String,
    #[cfg(feature = "edge")]
    pub node: Arc<crate::telemetry::node::Node>,
    pub followers: Vec<Follower>,
    /// The stored names that the components of all contexts have.
    pub names: ProgramNames,
}

impl EngineConfig {
    /// The components of a bounded context, or with `None` those that every other tenant has.
    pub(crate) fn registry(&self, context: Option<&str>) -> Result<Registry, Error> {
        let mut registry = self.selection.components(context)?;
        self.set_snapshot_intervals(&mut registry)?;
        Ok(registry)
    }

    pub(crate) fn set_snapshot_intervals(&self, registry: &mut Registry) -> Result<(), Error> {
        for aggregate in &mut registry.aggregates {
            let Some(&every) = self.settings.snapshot_every.get(aggregate.name) else { continue };
            let snapshots = aggregate.snapshots.as_mut().ok_or_else(|| {
                Error::configuration(format!(
                    "`snapshot_every` is set for `{}`, which cannot be stored; give its `#[aggregate]` a `snapshot_every` first",
                    aggregate.name
                ))
            })?;
            snapshots.every = every;
        }
        Ok(())
    }

    pub(crate) fn provided(&self, tenant: &str) -> Result<HashMap<TypeId, Arc<Erased>>, Error> {
        let provide = |(id, provider): (&TypeId, &Provider)| {
            let value =
                panics::catch("a function given to `provide_per_tenant`", || provider(tenant));
            Ok((*id, value?))
        };
        self.providers.iter().map(provide).collect()
    }

    pub(crate) fn naming(&self, tenant: &str) -> Result<Naming, Error> {
        // A dash would end the stream's category, so it becomes a dot. No tenant's name has a dot,
        // so two names cannot collide.
        Naming::new(&self.settings.stream_prefix.replace(PLACEHOLDER, &tenant.replace('-', ".")))
    }

    /// The name and database URL of each model in `registry` that has its own database.
    pub(crate) fn databases(&self, tenant: &str, registry: &Registry) -> Vec<(String, String)> {
        let database = |name: &str| {
            let url = self.settings.database_of(name)?;
            Some((name.to_owned(), url.replace(PLACEHOLDER, tenant)))
        };
        registry.models_with_rows().filter_map(|model| database(model.sql.spec.name)).collect()
    }

    pub(crate) fn key_store_of(&self, tenant: &str) -> Option<StoreSource> {
        self.key_store.clone().map(|source| match source {
            StoreSource::Url(url) => StoreSource::Url(url.replace(PLACEHOLDER, tenant)),
            given => given,
        })
    }

    pub(crate) async fn storage(
        &self,
        tenant: Option<Arc<str>>,
        stores: Stores,
        stop: CancellationToken,
    ) -> Result<Storage, Error> {
        let naming = self.naming(tenant.as_deref().unwrap_or(DEFAULT_TENANT))?;
        let (store, guard) = Guarded::around(Arc::clone(&stores.main));
        unfinished::refuse(&*store).await?;
        let head = store.head().await?;
        let clock = self.settings.clock.clone();
        let keyring = Keyring::open(&store, stores.keys.as_ref(), naming.clone(), clock).await?;
        // The guard is armed only after the head is read, so that a stalled standby does not keep
        // the engine from starting.
        guard.arm();
        let feed = Feed::new(
            Arc::clone(&store),
            guard,
            Arc::clone(&self.catalog),
            Arc::clone(&keyring),
            head,
        );
        let java_categories = self.java_aggregates.iter().map(|name| naming.category(name));
        let services = Services {
            tenant,
            outbox: Timers::new(&store, &naming.category(OUTBOX)),
            shared_guard: SharedGuard::new(&naming),
            java_categories: java_categories.collect(),
            store,
            keyring,
            key_finder: KeyFinder::default(),
            probe: Arc::default(),
            catalog: Arc::clone(&self.catalog),
            naming,
            settings: self.settings.clone(),
            feed: Arc::new(feed),
            interceptors: Arc::clone(&self.interceptors),
            observer: Arc::clone(&self.observer),
            waits: Waits::default(),
            writers: TaskTracker::new(),
            followers: TaskTracker::new(),
            stop,
            inline: OnceLock::new(),
            tag_indexes: OnceLock::new(),
            node_id: self.node_id.clone(),
        };
        Ok(Storage { services: Arc::new(services), stores })
    }
}
