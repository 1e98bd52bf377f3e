//! Selects the linked components.

use std::any::TypeId;
use std::collections::BTreeMap;

use foldhash::HashSet;

use super::checks::{check_models, check_names};
use super::registry::{REGISTRATIONS, Registration, Registry, Role};
use crate::error::Error;
use crate::message::Catalog;

#[derive(Default)]
pub(crate) struct Selection {
    pub scanned: Vec<String>,
    pub excluded: Vec<String>,
    pub registered: Vec<TypeId>,
    /// Each bounded context's module prefixes.
    pub contexts: BTreeMap<String, Vec<String>>,
}

impl Selection {
    /// The components that belong to no context, and then those of each context. The
    /// events that the components need go into `catalog`.
    pub(crate) fn discover(&self, catalog: &mut Catalog) -> Result<Vec<Registry>, Error> {
        self.check_prefixes()?;
        let mut registries = Vec::new();
        for context in [None].into_iter().chain(self.contexts.keys().map(|name| Some(&**name))) {
            let mut registry = self.components(context)?;
            self.add_events(&sorted_registrations(), &mut registry, catalog)?;
            registries.push(registry);
        }
        Ok(registries)
    }

    /// Removes the contexts and keeps their components, so that one engine has them all.
    pub(crate) fn merge_contexts(&mut self) {
        let modules = std::mem::take(&mut self.contexts).into_values().flatten();
        if !self.scanned.is_empty() {
            self.scanned.extend(modules);
        }
    }

    /// The contexts whose module prefixes cover this registration.
    pub(super) fn contexts_of(&self, registration: &Registration) -> impl Iterator<Item = &str> {
        let module = registration.module;
        let claims =
            move |modules: &Vec<String>| modules.iter().any(|prefix| is_within(module, prefix));
        self.contexts.iter().filter_map(move |(name, modules)| claims(modules).then_some(&**name))
    }

    pub(crate) fn components(&self, context: Option<&str>) -> Result<Registry, Error> {
        let belongs = |registration: &Registration| {
            let mut contexts_of = self.contexts_of(registration);
            self.selects(registration)
                && match context {
                    Some(context) => contexts_of.any(|own| own == context),
                    None => contexts_of.next().is_none(),
                }
        };
        let mut registry = Registry { context: context.map(str::to_owned), ..Registry::default() };
        let mut parts = Vec::new();
        for registration in sorted_registrations() {
            match registration.role {
                Role::Component(install) if belongs(registration) => install(&mut registry),
                Role::Block(install) => parts.push(install),
                Role::Function(install) if !self.excludes(registration) => parts.push(install),
                _ => {}
            }
        }
        parts.into_iter().for_each(|install| install(&mut registry));
        registry.read_models.iter_mut().try_for_each(|model| model.classify())?;
        check_names(&registry)?;
        check_models(&registry)?;
        Ok(registry)
    }

    fn add_events(
        &self,
        all: &[&Registration],
        registry: &mut Registry,
        catalog: &mut Catalog,
    ) -> Result<(), Error> {
        let mut message_modules: HashSet<_> =
            registry.command_handlers().map(|handler| handler.command.module).collect();
        let used: Vec<_> = registry.event_types().collect();
        let upcasters = &mut registry.upcasters;
        for event in used {
            message_modules.insert(event.options.module);
            catalog.add(event, upcasters)?;
        }
        let mut neighbours = Vec::new();
        for registration in all {
            let Role::Event(event) = registration.role else { continue };
            if self.selects(registration) {
                catalog.add(event(), upcasters)?;
            } else if message_modules.contains(registration.module) && !self.excludes(registration)
            {
                neighbours.push(event());
            }
        }
        // No macro can see what an `Events` list holds. Such events are usually declared beside the
        // commands and events that are known, so every event of those modules is added.
        for event in neighbours {
            if let Err(error) = catalog.add(event, upcasters) {
                tracing::debug!(%error, "an event outside the scan is left out");
            }
        }
        Ok(())
    }

    fn check_prefixes(&self) -> Result<(), Error> {
        let is_unused = |prefix: &&String| {
            !REGISTRATIONS.iter().any(|registration| is_within(registration.module, prefix))
        };
        for prefix in self.excluded.iter().filter(is_unused) {
            tracing::warn!(prefix, "`.exclude(..)` matches nothing");
        }
        match self.scanned.iter().chain(self.contexts.values().flatten()).find(is_unused) {
            None => Ok(()),
            Some(prefix) => Err(Error::configuration(format!(
                "`.scan({prefix:?})` matches no component; a prefix starts with a crate's name, as `module_path!()` \
                 does, and a crate that the program never names needs `use that_crate as _;` to be linked"
            ))),
        }
    }

    fn selects(&self, registration: &Registration) -> bool {
        let is_scanned = self.scanned.is_empty()
            || self.contexts_of(registration).next().is_some()
            || self.scanned.iter().any(|prefix| is_within(registration.module, prefix));
        self.registered.contains(&registration.owner)
            || (is_scanned && !self.excludes(registration))
    }

    fn excludes(&self, registration: &Registration) -> bool {
        !self.registered.contains(&registration.owner)
            && self.excluded.iter().any(|prefix| is_within(registration.module, prefix))
    }
}

/// The registrations by module and line, since the linker's order is arbitrary.
fn sorted_registrations() -> Vec<&'static Registration> {
    let mut all: Vec<_> = REGISTRATIONS.iter().collect();
    all.sort_unstable_by_key(|registration| (registration.module, registration.line));
    all
}

fn is_within(module: &str, prefix: &str) -> bool {
    module
        .strip_prefix(prefix.trim_end_matches("::"))
        .is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}
