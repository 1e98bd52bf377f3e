//! Finds stored work that no component of this program owns, as after a rename.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::config::EngineConfig;
use super::stored_names;
use super::stores::Stores;
use crate::component::names::ProgramNames;
use crate::component::remedies::{
    if_removed, unhandled_command, unhandled_deadline, unknown_event_type,
};
use crate::error::Error;
use crate::handler::Services;
use crate::message::Naming;
use crate::processor::ProcessorState;
use crate::store::kinds::{PROCESSOR, SAGA, TIMER, of_processor};
use crate::store::{Slots, Store};
use crate::view::generation::drop_unused;
use crate::work::{Action, Item, Timer};

/// Start-up looks at this many of each processor's timers, the soonest first.
const TIMERS_AT_START: usize = 1000;
const EXPECTED_STATES: usize = 64;
/// The gateway's remote handlers have processors whose names begin so. Format 1 does not mark them
/// as attached.
const REMOTE: &str = "remote-";

/// A processor's state, as the store has it.
pub(crate) struct StoredProcessor {
    pub key: String,
    pub name: String,
    /// `None` if the state is damaged.
    pub state: Option<ProcessorState>,
}

/// A SQL read model that has a checkpoint in a database, and is not in the program.
pub(super) struct OrphanedModel {
    pub name: String,
    pub database: Arc<dyn Store>,
    /// The names of all processors that have a checkpoint in that database.
    pub neighbours: BTreeSet<String>,
}

/// Compares one tenant's stores with the program.
pub(super) struct Survey<'a> {
    pub config: &'a EngineConfig,
    /// The names that this tenant's components have.
    pub own: &'a ProgramNames,
    pub services: &'a Services,
    pub stores: &'a Stores,
}

impl Survey<'_> {
    /// Warns of everything that has no owner, and gives the SQL read models among it.
    pub(super) async fn warn_at_start(&self) -> Result<Vec<OrphanedModel>, Error> {
        let tenant = self.services.tenant.as_deref();
        let mut models = Vec::new();
        for store in self.stores.distinct() {
            let processors = StoredProcessor::all_in(store, &self.services.naming).await?;
            let neighbours: BTreeSet<_> = processors
                .iter()
                .filter(|one| !one.is_view())
                .map(|one| one.name.clone())
                .collect();
            let mut reported = BTreeSet::new();
            for orphan in &processors {
                if orphan.is_owned(self.config, self.own) {
                    continue;
                }
                if orphan.is_sql_model() {
                    let name = orphan.name.clone();
                    let database = Arc::clone(store);
                    models.push(OrphanedModel { name, database, neighbours: neighbours.clone() });
                }
                if orphan.is_view()
                    && self.is_retired(&orphan.name)
                    && reported.insert(&orphan.name)
                    && let Err(error) = drop_unused(self.services, store, &orphan.name, None).await
                {
                    tracing::warn!(tenant, %error, "cannot drop the tables of a retired view");
                }
                if !self.is_retired(&orphan.name) && reported.insert(&orphan.name) {
                    let problem = orphan.describe(&**store).await?;
                    tracing::warn!(tenant, "{problem}");
                }
            }
        }
        let problems = async {
            let mut problems = stored_names::unowned(self.services, self.own).await?;
            problems.extend(self.unhandled_timers().await?);
            Ok::<_, Error>(problems)
        };
        match problems.await {
            Ok(problems) => problems.iter().for_each(|problem| tracing::warn!(tenant, "{problem}")),
            // Whatever needs the damaged row or slot reports it too, so the start goes on.
            Err(error) => {
                tracing::warn!(tenant, %error, "cannot look for stored work with no owner")
            }
        }
        Ok(models)
    }

    fn is_retired(&self, name: &str) -> bool {
        self.config.settings.retired.contains(name)
    }

    async fn unhandled_timers(&self) -> Result<BTreeSet<String>, Error> {
        let mut problems = BTreeSet::new();
        for (&processor, deadlines) in &self.own.processors {
            let kind = of_processor(TIMER, &self.services.naming.category(processor));
            let timers = Slots::<Timer>::new(&self.services.store, kind);
            let mut listing = timers.list("");
            for _ in 0..TIMERS_AT_START {
                let Some(timer) = listing.next().await? else { break };
                match &timer.value.work.item {
                    Item::Deadline(name) if !deadlines.contains(&&**name) => {
                        problems.insert(unhandled_deadline(processor, name));
                    }
                    Item::Effects(effects) => {
                        problems
                            .extend(effects.iter().filter_map(|one| self.unhandled(&one.action)));
                    }
                    _ => {}
                }
            }
        }
        Ok(problems)
    }

    fn unhandled(&self, action: &Action) -> Option<String> {
        let name = action.name();
        match action {
            _ if self.is_retired(name) => None,
            Action::Send(_) if !self.config.names.commands.contains(name) => {
                Some(unhandled_command(name))
            }
            Action::Publish { .. } if self.config.catalog.kind_named(name).is_none() => {
                Some(unknown_event_type(name))
            }
            Action::Schedule { action, .. } => self.unhandled(action),
            _ => None,
        }
    }
}

impl StoredProcessor {
    /// The processors that have this stream prefix.
    pub(crate) async fn all_in(
        store: &Arc<dyn Store>,
        naming: &Naming,
    ) -> Result<Vec<Self>, Error> {
        let states = Slots::<ProcessorState>::new(store, PROCESSOR);
        let mut listing = states.list(&naming.category("")).expecting(EXPECTED_STATES);
        let mut all = Vec::new();
        while let Some(slot) = listing.next_undecoded().await? {
            let processor = slot.key.split(['<', '#']).next().unwrap_or_default();
            let Some(name) = naming.name_in(processor).map(str::to_owned) else { continue };
            let state = serde_json::from_slice(&slot.data).ok();
            all.push(Self { key: slot.key, name, state });
        }
        Ok(all)
    }

    fn is_sql_model(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.is_sql_model)
    }

    fn is_view(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.is_view)
    }

    /// `own` has the names of the tenant whose store this is.
    pub(crate) fn is_owned(&self, config: &EngineConfig, own: &ProgramNames) -> bool {
        // The models of several contexts may share a database.
        let names = if self.is_sql_model() || self.is_view() { &config.names } else { own };
        names.processors.contains_key(&*self.name)
            || self.name.starts_with(REMOTE)
            || self.state.as_ref().is_some_and(|state| state.is_attached)
    }

    /// What it means that no component owns this processor, and what to do.
    pub(crate) async fn describe(&self, store: &dyn Store) -> Result<String, Error> {
        let has_sagas = !store.list_slots(&of_processor(SAGA, &self.key), "", 1).await?.is_empty();
        let (what, harm) = match (self.is_sql_model(), has_sagas) {
            _ if self.is_view() => {
                ("the tables of the stored view", "they take room until it is retired")
            }
            (true, _) => (
                "the checkpoint of the SQL read model",
                "a model of another name that has the same tables counts events twice, and needs a \
                 reset once no node runs this one",
            ),
            (_, true) => (
                "sagas of the type",
                "they get no events and their deadlines do not fire, and under another name their \
                 work begins again",
            ),
            _ => (
                "the checkpoint of the processor",
                "under another name it handles its events again",
            ),
        };
        let name = self.name.escape_debug();
        Ok(format!(
            "the store has {what} `{name}`, which this program lacks: {harm}. If it was renamed, \
             give its attribute `name = \"{name}\"`. {}",
            if_removed(&self.name)
        ))
    }
}
