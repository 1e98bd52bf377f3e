//! Which store a tenant has.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::set::ByName;
use crate::component::Registry;
use crate::engine::config::{EngineConfig, PLACEHOLDER};
use crate::error::Error;
use crate::panics;
use crate::store::url::is_in_memory;
use crate::store::{self, OpenStores, Store, StoreSource};

pub(crate) struct StoreLayout {
    placement: Placement,
    pub open_stores: Arc<OpenStores>,
}

enum Placement {
    /// A URL that gives each tenant its own store: it has `{tenant}` in it, or is in memory.
    Template(String),
    /// The function of `Builder::tenant_stores`, and the tenant that got each URL, so that a URL
    /// given to two tenants is refused.
    Function(Box<dyn Fn(&str) -> StoreSource + Send + Sync>, Mutex<HashMap<String, String>>),
    /// One store, in which each tenant has a stream prefix; and whether Dewdrop opened the store,
    /// and so must close it.
    Shared(StoreSource, bool),
}

impl StoreLayout {
    pub(crate) fn new(
        config: &EngineConfig,
        source: StoreSource,
        function: ByName<StoreSource>,
        registries: &[Registry],
    ) -> Result<Self, Error> {
        let settings = &config.settings;
        let is_own = |url: &str| url.contains(PLACEHOLDER) || is_in_memory(url);
        let placement = match (function, source) {
            (Some(function), _) => Placement::Function(function, Mutex::default()),
            (None, StoreSource::Url(url)) if is_own(&url) => Placement::Template(url),
            (None, source) if settings.stream_prefix.contains(PLACEHOLDER) => {
                Placement::Shared(source, false)
            }
            _ => {
                return Err(Error::configuration(format!(
                    "the tenants would share one store; put `{PLACEHOLDER}` in its URL or in the stream \
                     prefix, or use `.tenant_stores(..)`"
                )));
            }
        };
        let mut contexts_by_model = HashMap::default();
        for registry in registries {
            for model in registry.models_with_rows() {
                let name = model.sql.spec.name;
                let is_apart = match settings.database_of(name) {
                    // A view's tables are named after the stream prefix.
                    _ if model.is_view() && matches!(placement, Placement::Shared(..)) => true,
                    Some(url) => is_own(url),
                    None => !matches!(placement, Placement::Shared(..)),
                };
                if is_apart {
                    continue;
                }
                let sharers = match registry.context.as_deref() {
                    None => "the tenants".to_owned(),
                    Some(own) => match contexts_by_model.insert(name, own) {
                        Some(other) => format!("the contexts {other:?} and {own:?}"),
                        None => continue,
                    },
                };
                return Err(Error::configuration(format!(
                    "{sharers} would share the tables of `{name}`; give it a `database` with `{PLACEHOLDER}` in its URL"
                )));
            }
        }
        // Each active tenant keeps its stores open. The extra quarter is for calls to idle tenants.
        let databases = settings.processors.values().filter(|options| options.database.is_some());
        let each = 1 + databases.count() + usize::from(settings.key_store_url.is_some());
        let active = settings.active_tenants;
        let most_open = active.saturating_mul(each).saturating_add(active / 4 + 2);
        Ok(Self {
            placement,
            open_stores: OpenStores::new(most_open.min(tokio::sync::Semaphore::MAX_PERMITS)),
        })
    }

    pub(crate) async fn open(mut self) -> Result<Self, Error> {
        if let Placement::Shared(StoreSource::Url(url), _) = &self.placement {
            self.placement = Placement::Shared(StoreSource::Value(store::open(url).await?), true);
        }
        Ok(self)
    }

    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.placement, Placement::Shared(..))
    }

    pub(super) fn source_of(&self, tenant: &str) -> Result<StoreSource, Error> {
        let (function, taken) = match &self.placement {
            Placement::Template(url) if url.trim() == format!("memory://{PLACEHOLDER}") => {
                return Ok(StoreSource::Url("memory://".to_owned()));
            }
            Placement::Template(url) => {
                return Ok(StoreSource::Url(url.replace(PLACEHOLDER, tenant)));
            }
            Placement::Shared(source, _) => return Ok(source.clone()),
            Placement::Function(function, taken) => (function, taken),
        };
        let source = panics::catch("the function given to `tenant_stores`", || function(tenant))?;
        if let StoreSource::Url(url) = &source
            && !is_in_memory(url)
        {
            let mut taken = taken.lock();
            let first = taken.entry(url.trim().to_lowercase()).or_insert_with(|| tenant.to_owned());
            if !first.eq_ignore_ascii_case(tenant) {
                return Err(Error::configuration(format!(
                    "the function given to `tenant_stores` gives {first:?} and {tenant:?} the same URL"
                )));
            }
        }
        Ok(source)
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        match &self.placement {
            Placement::Shared(StoreSource::Value(store), true) => Ok(Store::close(&**store).await?),
            _ => Ok(()),
        }
    }
}
