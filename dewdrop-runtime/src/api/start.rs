//! From a builder to a running application. Everything is checked before a store is opened.

use std::any::TypeId;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

use super::builder::Builder;
use super::dewdrop::{Dewdrop, provide_app};
use super::tenant_access::TenantAccess;
use crate::component::Registry;
use crate::component::checks::check_needs;
use crate::component::names::ProgramNames;
use crate::component::route_warnings::warn_of_doubtful_routes;
use crate::component::warnings::{warn_of_unreached_handlers, warn_of_unused_snapshots};
use crate::config::settings::{
    DEFAULT_STORE, DEFAULT_TENANT, LONGEST_TIME, MOST_ITEMS, RELEASE_BYTES,
};
use crate::config::{Config, Names, Secret, Settings};
use crate::engine::Engine;
use crate::engine::config::{EngineConfig, PLACEHOLDER};
use crate::engine::followers::Follower;
use crate::engine::stores::Stores;
use crate::error::Error;
use crate::handler::{Observer, Sources, Unobserved};
use crate::message::metadata::{TRACE_PARENT, is_reserved};
use crate::processor::dead_nodes::KEEPS_OPEN;
use crate::store::url::is_in_memory;
use crate::store::{OpenMode, Store, StoreSource};
use crate::tenant::set::{Tenancy, Tenants};

/// A builder whose components and settings fit together. No store is open yet.
pub(crate) struct Checked {
    pub config: EngineConfig,
    /// First the components that belong to no context, and then those of each context.
    pub registries: Vec<Registry>,
    pub source: StoreSource,
    pub tenancy: Tenancy,
}

impl Builder {
    /// Checks the components, opens the store, and starts the read models and processors.
    ///
    /// This returns before the read models and processors have caught up; a query waits for its
    /// model to do so.
    ///
    /// # Errors
    /// If the components do not fit together, an `Inject<T>` has no value, or the store cannot be
    /// opened. The store is opened last.
    pub async fn start(self) -> Result<Dewdrop, Error> {
        async { self.validate(Arc::new(Unobserved)).await?.start().await }.boxed().await
    }

    pub(crate) async fn validate(self, observer: Arc<dyn Observer>) -> Result<Checked, Error> {
        let checked = self.configure(observer).await?;
        let providers = &checked.config.providers;
        let is_provided =
            |value| value == TypeId::of::<Dewdrop>() || providers.contains_key(&value);
        for registry in &checked.registries {
            check_needs(registry, is_provided)?;
            warn_of_unreached_handlers(registry);
            warn_of_doubtful_routes(registry);
            warn_of_unused_snapshots(registry);
        }
        Ok(checked)
    }

    /// As `validate`, but for what only running handlers need.
    pub(crate) async fn configure(mut self, observer: Arc<dyn Observer>) -> Result<Checked, Error> {
        let mut registries = self.selection.discover(&mut self.catalog)?;
        let processors = registries.iter().flat_map(Registry::processor_names);
        let aggregates = || registries.iter().flat_map(|registry| &registry.aggregates);
        let names = Names {
            processors: processors.map(|(name, _)| name).collect(),
            aggregates: aggregates().map(|aggregate| aggregate.name).collect(),
        };
        let mut settings = self.settings;
        Config::read(self.config_file).await?.apply(&mut settings, &self.explicit, &names)?;
        let source = self.store.map(StoreSource::Value).unwrap_or_else(|| {
            let url = settings.store_url.get_or_insert_with(|| Secret(DEFAULT_STORE.to_owned()));
            StoreSource::Url(url.0.clone())
        });
        let key_store = key_store_of(self.key_store, &settings, &source)?;
        settings.correlated_keys.extend([TRACE_PARENT, "tracestate"].map(str::to_owned));
        check_settings(&settings)?;
        check_processors(&settings, &names, &registries)?;
        #[cfg(feature = "edge")]
        crate::component::origins::note_origins(&mut self.catalog, &self.selection, &registries);
        let java_aggregates = aggregates().filter(|aggregate| aggregate.java_class.is_some());
        let node_id = node_id();
        let config = EngineConfig {
            #[cfg(feature = "edge")]
            node: crate::telemetry::node::Node::new(
                node_id.clone(),
                crate::component::map::fingerprint_of(&registries, &self.catalog),
                &settings,
            ),
            followers: registries
                .iter()
                .flat_map(|one| Follower::all_in(one, &self.catalog))
                .collect(),
            names: ProgramNames::of(&registries),
            java_aggregates: java_aggregates.map(|aggregate| aggregate.name).collect(),
            selection: self.selection,
            catalog: Arc::new(self.catalog),
            interceptors: Arc::new(self.interceptors),
            observer,
            settings,
            key_store,
            providers: self.providers,
            provide_app,
            node_id,
        };
        config.naming(DEFAULT_TENANT)?;
        for registry in &mut registries {
            config.set_snapshot_intervals(registry)?;
        }
        Ok(Checked { config, registries, source, tenancy: self.tenancy })
    }
}

impl Checked {
    pub(crate) fn has_tenants(&self) -> bool {
        let settings = &self.config.settings;
        self.tenancy.is_wanted()
            || settings.tenants.is_some()
            || self.registries.len() > 1
            || settings.stream_prefix.contains(PLACEHOLDER)
            || matches!(&self.source, StoreSource::Url(url) if url.contains(PLACEHOLDER))
    }

    async fn start(self) -> Result<Dewdrop, Error> {
        let has_tenants = self.has_tenants();
        let Self { config, mut registries, source, tenancy } = self;
        if has_tenants {
            let tenants = Tenants::start(config, tenancy, source, &registries).await?;
            return Ok(Dewdrop { access: TenantAccess::owning_all(tenants) });
        }
        let registry = registries.swap_remove(0);
        if let Some(context) = registry.followed_contexts().find(|name| *name != DEFAULT_TENANT) {
            return Err(Error::configuration(format!(
                "a `#[stream]` names the context {context:?}, and there is none; add it with `.context(..)` or `.tenants(..)`"
            )));
        }
        let databases = config.databases(DEFAULT_TENANT, &registry);
        let stores = Stores::open(source, OpenMode::Create, databases, None).await?;
        let stores = stores.with_key_store(config.key_store_of(DEFAULT_TENANT), None).await?;
        start_single(&config, registry, stores).await
    }
}

/// Starts an application that has no tenants, and so one engine that is always active.
pub(crate) async fn start_single(
    config: &EngineConfig,
    registry: Registry,
    stores: Stores,
) -> Result<Dewdrop, Error> {
    let storage = config.storage(None, stores, CancellationToken::new()).await?;
    let handle = Engine::open(config, registry, storage, Sources::new(), None).await?;
    handle.engine.run_until_shutdown(&(handle.without_owner() as _));
    Ok(Dewdrop { access: TenantAccess::Single(handle) })
}

/// `None` if the keys are in the application's store.
fn key_store_of(
    given: Option<Arc<dyn Store>>,
    settings: &Settings,
    main: &StoreSource,
) -> Result<Option<StoreSource>, Error> {
    let Some(Secret(url)) = &settings.key_store_url else {
        return Ok(given.map(StoreSource::Value));
    };
    match main {
        StoreSource::Url(main) if main == url => Ok(None),
        StoreSource::Url(main) if is_in_memory(url) && !is_in_memory(main) => {
            Err(Error::configuration(
                "`key_store` is in memory and the store is not, so every personal value would be lost at \
             the next start; name a file or a database",
            ))
        }
        _ => Ok(Some(StoreSource::Url(url.clone()))),
    }
}

/// An id that tells an operator the machine and the process, and differs at each start.
fn node_id() -> String {
    let host = std::env::var("HOSTNAME").map(|host| host + "-").unwrap_or_default();
    format!("{host}{}-{:08x}{KEEPS_OPEN}", std::process::id(), crate::random::id().as_fields().0)
}

fn check_processors(
    settings: &Settings,
    names: &Names,
    registries: &[Registry],
) -> Result<(), Error> {
    for (name, options) in &settings.processors {
        let known = &names.processors;
        let mut models = registries.iter().flat_map(Registry::models_with_rows);
        let model = models.find(|model| model.sql.spec.name == name);
        let problem = match options.out_of_range() {
            _ if !known.contains(&name.as_str()) => {
                format!("there is no such processor; there are {known:?}")
            }
            Some((option, most)) => format!("`{option}` is out of range; use 1 to {most}"),
            None if options.database.is_some()
                && model.is_none_or(|model| model.sql.spec.is_inline) =>
            {
                "only a SQL read model that is not `inline`, or a stored view, can have a `database`".to_owned()
            }
            None if model.is_some_and(|model| model.is_view()) && options.is_for_letters_or_segments() => {
                "a stored view has one segment and retries every event until it succeeds, so it takes \
                 only `database` and `run_here`".to_owned()
            }
            None => continue,
        };
        return Err(Error::configuration(format!("the settings of {name:?} are wrong: {problem}")));
    }
    Ok(())
}

fn check_settings(settings: &Settings) -> Result<(), Error> {
    let sizes = [
        ("aggregate_cache", settings.aggregate_cache),
        ("decision_cache", settings.decision_cache),
        ("command_queue", settings.command_queue),
        ("model_instances", settings.model_instances),
        ("active_tenants", settings.active_tenants),
    ];
    if let Some((name, size)) = sizes.iter().find(|(_, size)| !(1..=MOST_ITEMS).contains(size)) {
        return Err(Error::configuration(format!(
            "`.{name}({size})` is out of range; use 1 to {MOST_ITEMS}"
        )));
    }
    let times = [
        ("poll_interval", settings.poll_interval),
        ("wait_timeout", settings.wait_timeout),
        ("handler_timeout", settings.handler_timeout),
        ("idempotency_lifetime", settings.idempotency_lifetime),
        ("lease", settings.lease),
    ];
    if let Some((name, _)) = times.iter().find(|(_, time)| time.is_zero()) {
        return Err(Error::configuration(format!("`.{name}(..)` must be longer than zero")));
    }
    if settings.release.as_ref().is_some_and(|release| release.len() > RELEASE_BYTES) {
        return Err(Error::configuration(format!("`release` has at most {RELEASE_BYTES} bytes")));
    }
    if settings.lease > LONGEST_TIME {
        return Err(Error::configuration("`.lease(..)` must be under a century"));
    }
    match settings.correlated_keys.iter().find(|key| is_reserved(key)) {
        Some(key) => Err(Error::configuration(format!(
            "`.correlate(..)` cannot copy {key:?}, which Dewdrop sets itself"
        ))),
        None => Ok(()),
    }
}
