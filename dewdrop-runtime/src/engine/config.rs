//! What every tenant of an application is built from.

use std::any::TypeId;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::handle::Handle;
use crate::component::discovery::Selection;
use crate::component::registry::Registry;
use crate::config::settings::Settings;
use crate::error::Error;
use crate::feed::Feed;
use crate::handler::intercept::Interceptors;
use crate::handler::services::Services;
use crate::handler::waits::Waits;
use crate::message::Erased;
use crate::message::catalog::Catalog;
use crate::message::naming::Naming;
use crate::panics;
use crate::store::guarded::Guarded;
use crate::store::{Store, unfinished};
use crate::work::timers::{OUTBOX, Timers};

pub(crate) const DEFAULT_TENANT: &str = "default";
/// What a tenant's name replaces, in URLs and in the stream prefix.
pub(crate) const PLACEHOLDER: &str = "{tenant}";

pub(crate) type Provider = Box<dyn Fn(&str) -> Arc<Erased> + Send + Sync>;

/// Makes the `Dewdrop` that a handler injects, if that is the type asked for. `api/` passes this in,
/// since an engine does not know the public handle.
pub(crate) type ProvideApp = fn(&Handle, TypeId) -> Option<Arc<Erased>>;

pub(crate) struct EngineConfig {
    pub selection: Selection,
    pub catalog: Arc<Catalog>,
    pub interceptors: Arc<Interceptors>,
    pub settings: Settings,
    pub providers: HashMap<TypeId, Provider>,
    pub provide_app: ProvideApp,
    /// The names of the aggregates that have a `java_class`.
    pub java_aggregates: Vec<&'static str>,
    pub node_id: String,
}

impl EngineConfig {
    /// The components of a bounded context, or else of any other tenant.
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
            Ok((
                *id,
                panics::catch("a function given to `provide_per_tenant`", || provider(tenant))?,
            ))
        };
        self.providers.iter().map(provide).collect()
    }

    pub(crate) fn naming(&self, tenant: &str) -> Result<Naming, Error> {
        // A dash would end the category. No name has a dot, so no two meet.
        Naming::new(&self.settings.stream_prefix.replace(PLACEHOLDER, &tenant.replace('-', ".")))
    }

    /// The URLs of these SQL read models' own databases, by the model's name.
    pub(crate) fn databases(&self, tenant: &str, registry: &Registry) -> Vec<(String, String)> {
        let database = |name: &str| {
            let url = self.settings.processors.get(name)?.database.as_ref()?;
            Some((name.to_owned(), url.0.replace(PLACEHOLDER, tenant)))
        };
        registry.sql_models().filter_map(|model| database(model.sql.spec.name)).collect()
    }

    pub(crate) async fn services(
        &self,
        tenant: Option<Arc<str>>,
        store: Arc<dyn Store>,
        stop: CancellationToken,
    ) -> Result<Arc<Services>, Error> {
        let naming = self.naming(tenant.as_deref().unwrap_or(DEFAULT_TENANT))?;
        let (store, guard) = Guarded::around(store);
        unfinished::refuse(&*store).await?;
        let head = store.head().await?;
        // Only now, so that a stalled standby does not keep a node from starting.
        guard.arm();
        let feed = Feed::new(Arc::clone(&store), guard, Arc::clone(&self.catalog), head);
        Ok(Arc::new(Services {
            tenant,
            outbox: Timers::new(&store, &naming.category(OUTBOX)),
            java_categories: self
                .java_aggregates
                .iter()
                .map(|name| naming.category(name))
                .collect(),
            store,
            probe: Arc::default(),
            catalog: Arc::clone(&self.catalog),
            naming,
            settings: self.settings.clone(),
            feed: Arc::new(feed),
            interceptors: Arc::clone(&self.interceptors),
            waits: Waits::default(),
            writers: TaskTracker::new(),
            followers: TaskTracker::new(),
            stop,
            inline: OnceLock::new(),
            node_id: self.node_id.clone(),
        }))
    }
}
