//! From a builder to a running application. Everything is checked before a store is opened.

use std::any::TypeId;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::builder::Builder;
use super::dewdrop::{Dewdrop, provide_app};
use super::tenant_access::TenantAccess;
use crate::component::checks::check_needs;
use crate::component::registry::Registry;
use crate::component::warnings::warn_of_unreached_handlers;
use crate::config::settings::{DEFAULT_STORE, LONGEST_TIME, MOST_ITEMS, Secret, Settings};
use crate::config::{Config, Names};
use crate::engine::Engine;
use crate::engine::config::{DEFAULT_TENANT, EngineConfig, PLACEHOLDER};
use crate::engine::handle::Handle;
use crate::engine::stores::Stores;
use crate::error::Error;
use crate::handler::services::Sources;
use crate::message::metadata::{TRACE_PARENT, is_reserved};
use crate::store::{IfMissing, StoreSource};
use crate::tenant::set::Tenants;

pub(crate) async fn start(builder: Builder) -> Result<Dewdrop, Error> {
    let Builder {
        store,
        mut selection,
        providers,
        mut catalog,
        interceptors,
        mut settings,
        explicit,
        config_file,
        tenancy,
    } = builder;
    let is_trial = settings.trial.is_some();
    if is_trial {
        selection.merge_contexts();
    }
    let mut registries = selection.discover(&mut catalog)?;
    let names = Names {
        processors: registries
            .iter()
            .flat_map(|(_, one)| one.processor_names())
            .map(|(name, _)| name)
            .collect(),
        aggregates: registries
            .iter()
            .flat_map(|(_, one)| &one.aggregates)
            .map(|one| one.name)
            .collect(),
    };
    Config::read(config_file).await?.apply(&mut settings, &explicit, &names)?;
    if !explicit.contains("store") {
        settings.store_url.get_or_insert_with(|| Secret(DEFAULT_STORE.to_owned()));
    }
    settings.correlated_keys.extend([TRACE_PARENT, "tracestate"].map(str::to_owned));
    check_settings(&settings)?;
    check_processors(&settings, &names, &registries)?;
    #[cfg(feature = "edge")]
    crate::component::origins::note_origins(&mut catalog, &selection, &registries);
    let aggregates = registries.iter().flat_map(|(_, registry)| &registry.aggregates);
    let config = EngineConfig {
        java_aggregates: aggregates
            .filter(|one| one.java_class.is_some())
            .map(|one| one.name)
            .collect(),
        selection,
        catalog: Arc::new(catalog),
        interceptors: Arc::new(interceptors),
        settings,
        providers,
        provide_app,
        node_id: node_id(),
    };
    config.naming(DEFAULT_TENANT)?;
    for (_, registry) in &mut registries {
        config.set_snapshot_intervals(registry)?;
        check_needs(registry, |value| {
            value == TypeId::of::<Dewdrop>() || config.providers.contains_key(&value)
        })?;
        warn_of_unreached_handlers(registry);
    }

    let url = config.settings.store_url.as_ref().map(|url| StoreSource::Url(url.0.clone()));
    let source = store.map(StoreSource::Value).or(url);
    let has_tenants = tenancy.is_wanted()
        || config.settings.tenants.is_some()
        || registries.len() > 1
        || config.settings.stream_prefix.contains(PLACEHOLDER)
        || matches!(&source, Some(StoreSource::Url(url)) if url.contains(PLACEHOLDER));
    if has_tenants && !is_trial {
        let tenants = Tenants::start(config, tenancy, source, &registries).await?;
        return Ok(Dewdrop { access: TenantAccess::owning_all(tenants) });
    }

    // The first is the one that belongs to no bounded context.
    let (_, mut registry) = registries.swap_remove(0);
    if let Some(context) =
        registry.followed_contexts().find(|name| *name != DEFAULT_TENANT && !is_trial)
    {
        return Err(Error::configuration(format!(
            "a `#[stream]` names the context {context:?}, and there is none; add it with `.context(..)` or `.tenants(..)`"
        )));
    }
    let (store, stores) = match source.filter(|_| !is_trial) {
        Some(source) => {
            let databases = config.databases(DEFAULT_TENANT, &registry);
            Stores::open(source, IfMissing::Create, databases, None).await?
        }
        None => crate::testing::test_app::stores_for(&mut registry)?,
    };
    let services = config.services(None, store, CancellationToken::new()).await?;
    let engine = Engine::new(services, Sources::new(), registry, &config, stores, None)?;
    let handle = Handle::owning(engine);
    let host = handle.without_owner() as _;
    handle.engine.prepare(&host).await?;
    handle.engine.run_until_shutdown(&host);
    Ok(Dewdrop { access: TenantAccess::Single(handle) })
}

/// Tells an operator the machine and the process, and is never the same twice.
fn node_id() -> String {
    let host = std::env::var("HOSTNAME").map(|host| host + "-").unwrap_or_default();
    format!("{host}{}-{:08x}", std::process::id(), crate::random::id().as_fields().0)
}

fn check_processors(
    settings: &Settings,
    names: &Names,
    registries: &[(Option<String>, Registry)],
) -> Result<(), Error> {
    for (name, options) in &settings.processors {
        let known = &names.processors;
        let mut sql_models = registries.iter().flat_map(|(_, registry)| registry.sql_models());
        let table = sql_models.find(|model| model.sql.spec.name == name);
        let problem = match options.out_of_range() {
            _ if !known.contains(&name.as_str()) => {
                format!("there is no such processor; there are {known:?}")
            }
            Some((option, most)) => format!("`{option}` is out of range; use 1 to {most}"),
            None if options.database.is_some()
                && table.is_none_or(|model| model.sql.spec.is_inline) =>
            {
                "only a SQL read model that is not `inline` can have a `database`".to_owned()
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

impl Builder {
    /// Checks the components, opens the store, and starts the read models and processors.
    ///
    /// It returns before they have caught up; their queries wait for that.
    ///
    /// # Errors
    /// If the components do not fit together, an `Inject<T>` has no value, or the store cannot be
    /// opened. The store is opened last.
    pub async fn start(self) -> Result<Dewdrop, Error> {
        futures_util::FutureExt::boxed(start(self)).await
    }
}
