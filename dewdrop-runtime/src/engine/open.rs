//! Builds an engine from its components, and readies it for calls.

use std::sync::{Arc, Once, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};
use tokio_util::task::TaskTracker;

use super::config::EngineConfig;
use super::handle::Handle;
use super::orphans::Survey;
use super::processors::GroupBuilder;
use super::router::ContextRouter;
use super::stores::Storage;
use super::{CommandRoute, Engine, QueryRoute, decisions};
use crate::aggregate::{Cells, Repository};
use crate::component::Registry;
use crate::component::names::ProgramNames;
use crate::error::Error;
use crate::handler::Sources;
use crate::read_model::definition::ReadModelDefinition;
use crate::read_model::model::Model;

impl Engine {
    /// Builds an engine and starts its read models; its processors do not run yet. With no `router`
    /// there is no tenant to close the engine, so the returned handle owns the engine.
    pub(crate) async fn open(
        config: &EngineConfig,
        mut registry: Registry,
        Storage { services, stores }: Storage,
        sources: Sources,
        router: Option<Weak<dyn ContextRouter>>,
    ) -> Result<Arc<Handle>, Error> {
        let provided = config.provided(services.tenant_name())?;
        let aggregates: Vec<_> = registry.aggregates.iter().map(|one| one.rust_name).collect();
        let read_models: Vec<_> = registry.read_models.iter().map(|one| one.rust_name).collect();
        let processors: Vec<_> = registry.processor_names().map(|(name, _)| name).collect();
        let tenant = services.tenant.as_deref();
        tracing::info!(tenant, ?aggregates, ?read_models, ?processors, "starting");
        #[cfg(feature = "edge")]
        let exposed = super::exposed::ExposedMessages::of(&registry, &services.catalog)?;
        #[cfg(feature = "edge")]
        let map = crate::component::map::map_of(&registry);

        let own = ProgramNames::of([&registry]);
        let orphans = Survey { config, own: &own, services: &services, stores: &stores };
        let orphaned_models = orphans.warn_at_start().await?;
        for follower in &config.followers {
            follower.declare_in(&services).await?;
        }
        let context = registry.context.take();
        let context = context.as_deref();
        let builder =
            GroupBuilder { services: &services, sources: &sources, stores: &stores, context };
        if registry.read_models.iter().any(ReadModelDefinition::has_personal_column) {
            services.keyring.ring().await?;
        }
        let declared = builder.build_all(&mut registry)?;
        let cells_of = |definition| Cells::new(Repository::new(Arc::clone(&services), definition));
        let aggregates: Vec<_> = registry.aggregates.into_iter().map(cells_of).collect();
        let model_of = |definition| Model::new(Arc::clone(&services), sources.clone(), definition);
        let models: Vec<_> = registry.read_models.into_iter().map(model_of).collect();

        let closing = services.stop.child_token();
        let decider =
            decisions::open(&services, &closing, registry.decisions, registry.models, &aggregates)
                .await?;
        let mut commands = HashMap::default();
        for cells in &aggregates {
            let definition = &cells.repository.definition;
            let decider = decider.as_ref().filter(|decider| decider.has(definition.aggregate));
            for (index, handler) in definition.command_handlers.iter().enumerate() {
                let aggregate = Some(Arc::clone(cells));
                commands.insert(
                    handler.command.id,
                    CommandRoute { aggregate, decider: decider.cloned(), index },
                );
            }
        }
        for (index, decision) in decider.iter().flat_map(|decider| &decider.decisions).enumerate() {
            commands.insert(
                decision.command.id,
                CommandRoute { aggregate: None, decider: decider.clone(), index },
            );
        }
        let mut queries = HashMap::default();
        for model in &models {
            for (index, handler) in model.query_handlers().iter().enumerate() {
                queries.insert(handler.query, QueryRoute::Memory((Arc::clone(model), index)));
            }
        }
        for group in &declared {
            for (index, handler) in group.query_handlers.iter().enumerate() {
                queries.insert(handler.query, QueryRoute::Rows((Arc::clone(group), index)));
            }
        }
        let is_owned = router.is_none();
        let engine = Arc::new(Self {
            declared,
            attached: Mutex::default(),
            newly_attached: Notify::new(),
            #[cfg(feature = "edge")]
            exposed,
            #[cfg(feature = "edge")]
            map,
            #[cfg(feature = "edge")]
            node: Arc::clone(&config.node),
            period: Mutex::default(),
            periods_ended: 0.into(),
            coordinators: TaskTracker::new(),
            closing,
            head_at_start: services.feed.head(),
            services,
            aggregates,
            decider,
            models,
            provided,
            provide_app: config.provide_app,
            commands,
            queries,
            router,
            sources,
            stores,
            stopped: OnceCell::new(),
            polling_started: Once::new(),
            is_closing: false.into(),
            closed: OnceCell::new(),
        });
        let handle = if is_owned { Handle::owning(engine) } else { Handle::around(engine) };
        handle.engine.prepare(&(handle.without_owner() as _), &orphaned_models).await?;
        handle.engine.follow_erasures().await;
        Ok(handle)
    }
}
