//! Which store a tenant has, and which tenant has a component.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::ByName;
use crate::aggregate::command::CommandType;
use crate::component::registry::Registry;
use crate::engine::plan::{DEFAULT_TENANT, PLACEHOLDER, Plan};
use crate::error::Error;
use crate::panics;
use crate::store::resting::Room;
use crate::store::url::is_in_memory;
use crate::store::{self, Store, StoreSource};

/// As the first name of a route, it stands for every tenant.
const ANY_TENANT: &str = "*";

pub(crate) struct Layout {
    stores: Stores,
    pub room: Arc<Room>,
}

enum Stores {
    Template(String),
    /// With the tenant that each URL has gone to.
    Function(Box<dyn Fn(&str) -> StoreSource + Send + Sync>, Mutex<HashMap<String, String>>),
    /// One store, in which each tenant has a stream prefix; and whether it is ours to close.
    Shared(StoreSource, bool),
}

impl Layout {
    pub(crate) fn new(
        plan: &Plan,
        source: Option<StoreSource>,
        function: ByName<StoreSource>,
        registries: &[(Option<String>, Registry)],
    ) -> Result<Self, Error> {
        let settings = &plan.settings;
        let is_own = |url: &str| url.contains(PLACEHOLDER) || is_in_memory(url);
        let stores = match (function, source) {
            (Some(function), _) => Stores::Function(function, Mutex::default()),
            (None, Some(StoreSource::Url(url))) if is_own(&url) => Stores::Template(url),
            (None, Some(source)) if settings.stream_prefix.contains(PLACEHOLDER) => {
                Stores::Shared(source, false)
            }
            _ => {
                return Err(Error::configuration(format!(
                    "the tenants would share one store; put `{PLACEHOLDER}` in its URL or in the stream \
                     prefix, or use `.tenant_stores(..)`"
                )));
            }
        };
        for (context, registry) in registries {
            for name in registry.tables().map(|model| model.table.spec.name) {
                let is_apart = match settings
                    .processors
                    .get(name)
                    .and_then(|options| options.database.as_ref())
                {
                    Some(url) => is_own(&url.0),
                    None => !matches!(stores, Stores::Shared(..)),
                };
                if !is_apart && context.is_none() {
                    return Err(Error::configuration(format!(
                        "the tenants would share the tables of `{name}`; give it a `database` with `{PLACEHOLDER}` in its URL"
                    )));
                }
            }
        }
        // Each awake tenant keeps its stores open, and the rest is for calls to the others.
        let each =
            1 + settings.processors.values().filter(|options| options.database.is_some()).count();
        let places = settings
            .active_tenants
            .saturating_mul(each)
            .saturating_add(settings.active_tenants / 4 + 2);
        Ok(Self { stores, room: Room::new(places.min(tokio::sync::Semaphore::MAX_PERMITS)) })
    }

    pub(crate) async fn open(mut self) -> Result<Self, Error> {
        if let Stores::Shared(StoreSource::Url(url), _) = &self.stores {
            self.stores = Stores::Shared(StoreSource::Value(store::open(url).await?), true);
        }
        Ok(self)
    }

    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.stores, Stores::Shared(..))
    }

    pub(crate) fn source_of(&self, tenant: &str) -> Result<StoreSource, Error> {
        let (function, taken) = match &self.stores {
            Stores::Template(url) if url.trim() == format!("memory://{PLACEHOLDER}") => {
                return Ok(StoreSource::Url("memory://".to_owned()));
            }
            Stores::Template(url) => return Ok(StoreSource::Url(url.replace(PLACEHOLDER, tenant))),
            Stores::Shared(source, _) => return Ok(source.clone()),
            Stores::Function(function, taken) => (function, taken),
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
        match &self.stores {
            Stores::Shared(StoreSource::Value(store), true) => Ok(Store::close(&**store).await?),
            _ => Ok(()),
        }
    }
}

/// What each bounded context has, and under `None` what every other tenant has.
pub(crate) struct Homes {
    contents: BTreeMap<Option<String>, Contents>,
    routes: Vec<(String, String)>,
    /// The tenants that the program names.
    pub listed: BTreeSet<String>,
    /// Those that others rely on.
    pub fixed: Vec<String>,
}

pub(crate) struct Contents {
    /// Its commands, queries and aggregates.
    types: foldhash::HashSet<TypeId>,
    /// The events that it stores or handles.
    events: foldhash::HashSet<TypeId>,
    pub commands: Vec<CommandType>,
    pub processors: Vec<&'static str>,
}

impl Contents {
    pub(crate) fn has(&self, type_id: TypeId) -> bool {
        self.types.contains(&type_id)
    }

    fn of(registry: &Registry) -> Self {
        let handlers = registry.aggregates.iter().flat_map(|aggregate| &aggregate.command_handlers);
        let commands: Vec<_> = handlers.map(|handler| handler.command).collect();
        let queries = registry.read_models.iter().flat_map(|model| &model.query_handlers);
        let types =
            commands.iter().map(|command| command.id).chain(queries.map(|handler| handler.query));
        Self {
            types: types.chain(registry.aggregates.iter().map(|one| one.aggregate)).collect(),
            events: registry.event_types().map(|event| event.id).collect(),
            commands,
            processors: registry.processor_names().map(|(name, _)| name).collect(),
        }
    }
}

impl Homes {
    pub(crate) fn new(
        plan: &Plan,
        registries: &[(Option<String>, Registry)],
        routes: Vec<(String, String)>,
        has_others: bool,
    ) -> Result<Self, Error> {
        let contexts = registries.iter().filter_map(|(context, _)| context.clone());
        let mut listed: BTreeSet<_> =
            contexts.clone().chain(plan.settings.tenants.iter().flatten().cloned()).collect();
        // Components that no context claims need a tenant to run in.
        if !has_others
            && registries
                .iter()
                .any(|(context, registry)| context.is_none() && !registry.is_empty())
        {
            listed.insert(DEFAULT_TENANT.to_owned());
        }
        let followed = registries.iter().flat_map(|(_, registry)| registry.followed_contexts());
        let followed: Vec<_> = followed.map(str::to_owned).collect();
        let ends =
            routes.iter().flat_map(|(from, to)| [from, to]).filter(|name| *name != ANY_TENANT);
        if let Some(name) = followed.iter().chain(ends).find(|name| !listed.contains(*name)) {
            return Err(Error::configuration(format!(
                "a `#[stream]` or a route names the context {name:?}, and there are only {listed:?}; add it with `.context(..)`"
            )));
        }
        let contents =
            registries.iter().map(|(context, registry)| (context.clone(), Contents::of(registry)));
        Ok(Self {
            contents: contents.collect(),
            routes,
            listed,
            fixed: contexts.chain(followed).collect(),
        })
    }

    pub(crate) fn context_named(&self, tenant: &str) -> Option<&str> {
        self.contents.keys().flatten().map(String::as_str).find(|context| *context == tenant)
    }

    pub(crate) fn of(&self, tenant: &str) -> Option<&Contents> {
        self.contents.get(&self.context_named(tenant).map(str::to_owned))
    }

    /// The context that alone has a command, a query, an aggregate or an event.
    pub(crate) fn only_context_of(&self, type_id: TypeId) -> Option<&str> {
        let has_it = |one: &Contents| one.has(type_id) || one.events.contains(&type_id);
        let mut homes = self.contents.iter().filter(|(_, contents)| has_it(contents));
        homes.next().filter(|_| homes.next().is_none())?.0.as_deref()
    }

    /// The context that takes a message which `from` has no handler for.
    pub(crate) fn route(
        &self,
        from: &str,
        message: &str,
        takes: impl Fn(&Contents) -> bool,
    ) -> Result<Option<&str>, Error> {
        if self.of(from).is_some_and(&takes) {
            return Ok(None);
        }
        let mut routes =
            self.routes.iter().filter(|(start, _)| start == from || start == ANY_TENANT);
        if let Some((_, to)) = routes.find(|(_, to)| self.of(to).is_some_and(&takes)) {
            return Ok(Some(to));
        }
        match self
            .contents
            .iter()
            .find_map(|(context, contents)| context.as_ref().filter(|_| takes(contents)))
        {
            None => Ok(None),
            Some(to) => Err(Error::configuration(format!(
                "`{message}` is handled in the context {to:?}; let {from:?} reach it with `.route({from:?}, {to:?})`"
            ))),
        }
    }
}
