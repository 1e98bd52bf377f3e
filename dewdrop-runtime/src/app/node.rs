//! A running application's routing tables and life cycle.

use std::any::TypeId;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};

use foldhash::HashMap;
use futures_util::future::join_all;
use tokio::sync::OnceCell;
use tokio_util::task::TaskTracker;

use super::registry::Registry;
use crate::aggregate::cells::Cells;
use crate::aggregate::repository::Repository;
use crate::error::{Error, ErrorKind};
use crate::handler::context::Host;
use crate::message::Erased;
use crate::message::position::Position;
use crate::read_model::model::Model;
use crate::services::Services;

/// A component, and the index of one of its handlers.
type Route<T> = (Arc<T>, usize);

pub(super) struct Node {
    pub services: Arc<Services>,
    pub aggregates: Vec<Arc<Cells>>,
    pub models: Vec<Arc<Model>>,
    pub provided: HashMap<TypeId, Arc<Erased>>,
    commands: HashMap<TypeId, Route<Cells>>,
    queries: HashMap<TypeId, Route<Model>>,
    started_at: Position,
    /// A store that was given as a value may serve other applications too.
    owns_store: bool,
    watcher: Once,
    is_closing: AtomicBool,
    closed: OnceCell<Result<(), Error>>,
}

impl Node {
    pub(super) fn new(
        services: Arc<Services>,
        registry: Registry,
        provided: HashMap<TypeId, Arc<Erased>>,
        owns_store: bool,
    ) -> Self {
        tracing::info!(
            aggregates = ?registry.aggregates.iter().map(|aggregate| aggregate.rust_name).collect::<Vec<_>>(),
            read_models = ?registry.read_models.iter().map(|model| model.rust_name).collect::<Vec<_>>(),
            "starting"
        );
        let aggregates = registry.aggregates.into_iter();
        let aggregates: Vec<_> = aggregates
            .map(|definition| Cells::new(Repository::new(Arc::clone(&services), definition)))
            .collect();
        let models: Vec<_> = registry
            .read_models
            .into_iter()
            .map(|definition| Model::new(Arc::clone(&services), definition))
            .collect();
        let commands = routes(&aggregates, |cells| {
            cells
                .repository
                .definition
                .command_handlers
                .iter()
                .map(|handler| handler.command)
                .collect()
        });
        let queries = routes(&models, |model| {
            model.query_handlers().iter().map(|handler| handler.query).collect()
        });
        let started_at = services.feed.head();
        Self {
            services,
            aggregates,
            models,
            provided,
            commands,
            queries,
            started_at,
            owns_store,
            watcher: Once::new(),
            is_closing: false.into(),
            closed: OnceCell::new(),
        }
    }

    pub(super) fn start(&self, host: &Arc<dyn Host>) -> Result<(), Error> {
        Model::start_all(&self.models, &self.services, host)?;
        if !self.models.is_empty() {
            self.watch_store();
        }
        Ok(())
    }

    /// Starts to look out for other nodes' events, once something follows the log.
    pub(super) fn watch_store(&self) {
        self.watcher.call_once(|| {
            let (feed, interval) =
                (Arc::clone(&self.services.feed), self.services.settings.poll_interval);
            self.services.follow(async move { feed.watch_store(interval).await });
        });
    }

    pub(super) fn command_route<C: 'static>(&self) -> Result<&Route<Cells>, Error> {
        self.commands.get(&TypeId::of::<C>()).ok_or_else(|| left_out::<C>("the handler of "))
    }

    pub(super) fn query_route<Q: 'static>(&self) -> Result<&Route<Model>, Error> {
        self.queries.get(&TypeId::of::<Q>()).ok_or_else(|| left_out::<Q>("the handler of "))
    }

    pub(super) fn aggregate<A: 'static>(&self) -> Result<&Arc<Cells>, Error> {
        let is_it =
            |cells: &&Arc<Cells>| cells.repository.definition.aggregate == TypeId::of::<A>();
        self.aggregates.iter().find(is_it).ok_or_else(|| left_out::<A>(""))
    }

    /// Refuses a new call during shutdown, unless work that is draining makes it.
    pub(super) fn admit(&self) -> Result<(), Error> {
        let services = &self.services;
        if self.is_closing.load(Ordering::Acquire)
            && (services.stop.is_cancelled() || !services.waits.is_in_handler())
        {
            return Err(Error::shut_down());
        }
        Ok(())
    }

    pub(super) async fn shutdown(&self) -> Result<(), Error> {
        self.is_closing.store(true, Ordering::Release);
        self.closed.get_or_init(|| self.close()).await.clone()
    }

    /// Stops the background tasks without waiting for them.
    pub(super) fn abandon(&self) {
        self.is_closing.store(true, Ordering::Release);
        self.services.stop.cancel();
    }

    async fn close(&self) -> Result<(), Error> {
        let services = &self.services;
        let commands = self.finish("commands", &services.writers).await;
        let drained = join_all(self.models.iter().map(|model| model.drain(self.started_at)));
        if let Ok(outcomes) = tokio::time::timeout(services.settings.handler_timeout, drained).await
        {
            for error in outcomes.into_iter().filter_map(Result::err) {
                tracing::warn!(%error, "a read model is behind at shutdown, and will catch up at the next start");
            }
        }
        services.stop.cancel();
        let handlers = self.finish("event handlers", &services.followers).await;
        // Event handlers may have sent more.
        let commands = if commands.is_ok() {
            self.finish("commands", &services.writers).await
        } else {
            commands
        };
        let store = if self.owns_store { services.store.close().await } else { Ok(()) };
        commands.and(handlers).and(store.map_err(Error::from))
    }

    async fn finish(&self, work: &str, tasks: &TaskTracker) -> Result<(), Error> {
        let limit = self.services.settings.handler_timeout;
        tasks.close();
        tokio::time::timeout(limit, tasks.wait()).await.map_err(|_| {
            Error::new(
                ErrorKind::TimedOut,
                format!(
                    "{work} were still running {limit:?} into the shutdown; look for one that hangs"
                ),
            )
        })
    }
}

fn routes<T>(
    components: &[Arc<T>],
    messages: impl Fn(&T) -> Vec<TypeId>,
) -> HashMap<TypeId, Route<T>> {
    let mut routes = HashMap::default();
    for component in components {
        routes.extend(
            messages(component)
                .into_iter()
                .zip(0..)
                .map(|(message, index)| (message, (Arc::clone(component), index))),
        );
    }
    routes
}

fn left_out<T>(part: &str) -> Error {
    let name = std::any::type_name::<T>();
    Error::configuration(format!(
        "{part}`{name}` is not part of this application; check `.scan(..)` and `.exclude(..)`, or `.register` its component"
    ))
}
