//! Which bounded context has a component, and which tenants may reach it.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet};

use crate::commit::CommandType;
use crate::component::Registry;
use crate::config::settings::DEFAULT_TENANT;
use crate::engine::config::EngineConfig;
use crate::error::Error;

/// As a route's source, this name stands for every tenant.
const ANY_TENANT: &str = "*";

/// What each bounded context has, and under `None` what every other tenant has.
pub(crate) struct ContextRoutes {
    contents: BTreeMap<Option<String>, ContextContents>,
    routes: Vec<(String, String)>,
    /// The tenants that the program names.
    pub listed: BTreeSet<String>,
    /// The bounded contexts, and the tenants that a `#[stream]` follows. Code relies on them, so
    /// they cannot be deleted.
    pub undeletable: Vec<String>,
    #[cfg_attr(not(feature = "personal"), allow(dead_code, reason = "only erasure asks"))]
    /// Whether there are tenants besides the contexts and the default tenant that they leave.
    pub has_ordinary_tenants: bool,
}

pub(crate) struct ContextContents {
    /// The context's commands, queries and aggregates.
    types: foldhash::HashSet<TypeId>,
    /// The events that the context stores or handles.
    events: foldhash::HashSet<TypeId>,
    pub commands: Vec<CommandType>,
    pub processors: Vec<String>,
}

impl ContextContents {
    pub(crate) fn has(&self, type_id: TypeId) -> bool {
        self.types.contains(&type_id)
    }

    fn of(registry: &Registry) -> Self {
        let commands: Vec<_> = registry.command_handlers().map(|handler| handler.command).collect();
        let queries = registry.query_handlers().map(|handler| handler.query);
        let types = commands.iter().map(|command| command.id).chain(queries);
        Self {
            types: types.chain(registry.aggregates.iter().map(|one| one.aggregate)).collect(),
            events: registry.event_types().map(|event| event.id).collect(),
            commands,
            processors: registry.processor_names().map(|(name, _)| name.to_owned()).collect(),
        }
    }
}

impl ContextRoutes {
    pub(crate) fn new(
        config: &EngineConfig,
        registries: &[Registry],
        routes: Vec<(String, String)>,
        has_filter: bool,
    ) -> Result<Self, Error> {
        let has_others = has_filter || config.settings.tenants.is_some() || registries.len() == 1;
        let contexts = registries.iter().filter_map(|registry| registry.context.clone());
        let mut listed: BTreeSet<_> =
            contexts.clone().chain(config.settings.tenants.iter().flatten().cloned()).collect();
        // Components that no context claims need a tenant to run in.
        if !has_others
            && registries.iter().any(|registry| registry.context.is_none() && !registry.is_empty())
        {
            listed.insert(DEFAULT_TENANT.to_owned());
        }
        let followed = registries.iter().flat_map(Registry::followed_contexts);
        let followed: Vec<_> = followed.map(str::to_owned).collect();
        let ends =
            routes.iter().flat_map(|(from, to)| [from, to]).filter(|name| *name != ANY_TENANT);
        if let Some(name) = followed.iter().chain(ends).find(|name| !listed.contains(*name)) {
            return Err(Error::configuration(format!(
                "a `#[stream]` or a route names the context {name:?}, and there are only {listed:?}; add it with `.context(..)`"
            )));
        }
        let contents = registries
            .iter()
            .map(|registry| (registry.context.clone(), ContextContents::of(registry)));
        Ok(Self {
            contents: contents.collect(),
            routes,
            listed,
            has_ordinary_tenants: has_others,
            undeletable: contexts.chain(followed).collect(),
        })
    }

    pub(super) fn context_named(&self, tenant: &str) -> Option<&str> {
        self.contents.keys().flatten().map(String::as_str).find(|context| *context == tenant)
    }

    pub(crate) fn of(&self, tenant: &str) -> Option<&ContextContents> {
        self.contents.get(&self.context_named(tenant).map(str::to_owned))
    }

    /// The context that has this command, query, aggregate or event, if no other tenant has it.
    pub(super) fn only_context_of(&self, type_id: TypeId) -> Option<&str> {
        let has_it = |one: &ContextContents| one.has(type_id) || one.events.contains(&type_id);
        let mut owners = self.contents.iter().filter(|(_, contents)| has_it(contents));
        owners.next().filter(|_| owners.next().is_none())?.0.as_deref()
    }

    /// The context that takes a message which `from` has no handler for.
    pub(crate) fn route(
        &self,
        from: &str,
        message: &str,
        takes: impl Fn(&ContextContents) -> bool,
    ) -> Result<Option<&str>, Error> {
        if self.of(from).is_some_and(&takes) {
            return Ok(None);
        }
        let mut routes =
            self.routes.iter().filter(|(start, _)| start == from || start == ANY_TENANT);
        if let Some((_, to)) = routes.find(|(_, to)| self.of(to).is_some_and(&takes)) {
            return Ok(Some(to));
        }
        let mut all = self.contents.iter();
        match all.find_map(|(context, contents)| context.as_ref().filter(|_| takes(contents))) {
            None => Ok(None),
            Some(to) => Err(Error::configuration(format!(
                "`{message}` is handled in the context {to:?}; let {from:?} reach it with `.route({from:?}, {to:?})`"
            ))),
        }
    }
}
