//! An engine is one tenant's running components on this node, with the tables that route
//! [`commands`], [`queries`] and stored [`effects`] to them.
//!
//! Invariant: an engine writes only to its own tenant's stores, and imports neither `tenant/` nor
//! `api/`. It may read other contexts' logs, and sends to them through its [`router`].
//!
//! [`open`] builds an engine from a [`config`], and [`lifecycle`] starts, pauses and shuts it down.

#[cfg(feature = "edge")]
mod attached;
pub(crate) mod commands;
pub(crate) mod config;
mod decisions;
mod effects;
mod erasure;
#[cfg(feature = "edge")]
pub(crate) mod exposed;
pub(crate) mod followers;
pub(crate) mod handle;
mod lifecycle;
mod open;
pub(crate) mod orphans;
pub(crate) mod processors;
pub(crate) mod queries;
pub(crate) mod router;
mod stored_names;
pub(crate) mod stores;

use std::any::{Any, TypeId};
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Once, Weak};
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::handle::ProvideApp;
use self::processors::ProcessorGroup;
use self::router::ContextRouter;
use self::stores::Stores;
use crate::aggregate::Cells;
use crate::commit::{AnyCommand, CommandHandler, CommandType};
use crate::component::remedies::unhandled_command;
use crate::decision::Decider;
use crate::error::{Error, ErrorKind};
use crate::handler::{MessageKind, Services, Sources};
use crate::message::{Erased, Position};
use crate::processor::Runner;
use crate::read_model::model::Model;
use crate::telemetry::{COMMANDS, QUERIES};
use crate::view::model::View;
use crate::work::SentCommand;

/// A component, and the index of one of its handlers.
type Route<T> = (Arc<T>, usize);

/// Where a command goes.
pub(crate) struct CommandRoute {
    /// The aggregate whose handler takes it. A `#[decision]` has none.
    aggregate: Option<Arc<Cells>>,
    /// Set if the command goes there, and not to the aggregate's cell.
    decider: Option<Arc<Decider>>,
    /// An index into the aggregate's handlers, or into the decisions.
    index: usize,
}

impl CommandRoute {
    pub(crate) fn handler(&self) -> Option<&CommandHandler> {
        let own =
            self.aggregate.as_ref().map(|cells| &cells.repository.definition.command_handlers);
        own.or(self.decider.as_ref().map(|decider| &decider.decisions))?.get(self.index)
    }
}

/// The read model that answers a query.
pub(crate) enum QueryRoute {
    Memory(Route<Model>),
    /// A stored view or a SQL read model.
    Rows(Route<ProcessorGroup>),
}

/// One stretch of time during which an engine runs its processors.
#[derive(Clone)]
struct ActivePeriod {
    /// Cancelled to end the period.
    until: CancellationToken,
    coordinators: TaskTracker,
}

pub(crate) struct Engine {
    pub services: Arc<Services>,
    pub aggregates: Vec<Arc<Cells>>,
    pub decider: Option<Arc<Decider>>,
    pub models: Vec<Arc<Model>>,
    /// The processors of the engine's components, and the outbox.
    pub declared: Vec<Arc<ProcessorGroup>>,
    /// The processors that an edge has added at run time.
    pub attached: Mutex<Vec<Arc<ProcessorGroup>>>,
    /// Tells an idle engine that a processor has been attached.
    pub newly_attached: Notify,
    #[cfg(feature = "edge")]
    pub exposed: self::exposed::ExposedMessages,
    #[cfg(feature = "edge")]
    pub map: crate::component::map::Map,
    #[cfg(feature = "edge")]
    pub node: Arc<crate::telemetry::node::Node>,
    /// The values for `Inject<T>`, by type.
    pub provided: HashMap<TypeId, Arc<Erased>>,
    pub provide_app: ProvideApp,
    commands: HashMap<TypeId, CommandRoute>,
    queries: HashMap<TypeId, QueryRoute>,
    router: Option<Weak<dyn ContextRouter>>,
    /// The services of the other contexts whose logs this engine follows.
    pub sources: Sources,
    pub stores: Stores,

    /// The log's head when the engine was opened.
    pub head_at_start: Position,
    pub coordinators: TaskTracker,
    /// Set while the engine's processors run.
    period: Mutex<Option<ActivePeriod>>,
    /// How many active periods have ended. An idle engine's gauges are read again if this changes.
    pub periods_ended: AtomicU64,
    /// Ends the processors, once their handlers have finished.
    pub closing: CancellationToken,
    /// Lets `watch_store` start only one polling task.
    pub polling_started: Once,
    pub is_closing: AtomicBool,
    /// The result of `stop_working`, kept for later callers.
    pub stopped: OnceCell<Result<(), Error>>,
    /// The result of `shutdown`, kept for later callers.
    pub closed: OnceCell<Result<(), Error>>,
}

impl Engine {
    pub(crate) fn groups(&self) -> std::vec::IntoIter<Arc<ProcessorGroup>> {
        [&self.declared[..], &self.attached.lock()].concat().into_iter()
    }

    pub(crate) fn runners(&self) -> std::vec::IntoIter<Arc<Runner>> {
        self.groups().flat_map(|group| group.runners.clone()).collect::<Vec<_>>().into_iter()
    }

    /// The stored views, each with its runners.
    pub(crate) fn views(&self) -> impl Iterator<Item = (&Arc<View>, &[Arc<Runner>])> {
        self.declared.iter().filter_map(|group| Some((group.view.as_ref()?, &*group.runners)))
    }

    pub(crate) async fn views_caught_up(&self) -> Result<(), Error> {
        for (view, runners) in self.views().collect::<Vec<_>>() {
            view.caught_up(runners).await?;
        }
        Ok(())
    }

    pub(crate) fn route_of_query(&self, query: TypeId) -> Option<&QueryRoute> {
        self.queries.get(&query)
    }

    /// Whether callers from outside can use the idempotency keys of this aggregate or decision.
    #[cfg_attr(not(feature = "edge"), allow(unused_variables, reason = "nothing is exposed"))]
    fn is_exposed(&self, route: &CommandRoute) -> bool {
        #[cfg(feature = "edge")]
        return match &route.aggregate {
            Some(cells) => Some(cells.repository.definition.aggregate),
            None => route.handler().map(|decision| decision.command.id),
        }
        .is_some_and(|scope| self.exposed.key_scopes.contains(&scope));
        #[cfg(not(feature = "edge"))]
        false
    }

    pub(crate) fn router(&self) -> Option<Arc<dyn ContextRouter>> {
        self.router.as_ref()?.upgrade()
    }

    pub(crate) fn command_route<C: 'static>(&self) -> Result<&CommandRoute, Error> {
        self.commands.get(&TypeId::of::<C>()).ok_or_else(|| left_out::<C>("the handler of "))
    }

    pub(crate) fn route_of(&self, command: &dyn AnyCommand) -> Result<&CommandRoute, Error> {
        let route = self.commands.get(&(command as &dyn Any).type_id());
        route.ok_or_else(|| name_left_out("the handler of ", command.rust_name()))
    }

    pub(crate) fn command_handlers(&self) -> impl Iterator<Item = &CommandHandler> + Clone {
        self.commands.values().filter_map(CommandRoute::handler)
    }

    /// Counts a command or a query that has ended.
    fn record(
        &self,
        message: (MessageKind, &'static str),
        started: Instant,
        error: Option<(ErrorKind, &dyn Display)>,
    ) {
        let time = started.elapsed();
        let series = if message.0 == MessageKind::Query { QUERIES } else { COMMANDS };
        series.record_time(message.1, time, error.map(|(kind, _)| kind));
        #[cfg(feature = "edge")]
        self.node.traffic.record(message, self.services.tenant.as_ref(), time, error);
    }

    fn command_type(&self, sent: &SentCommand) -> Result<&CommandType, Error> {
        CommandType::stored_as(sent, self.command_handlers().map(|handler| &handler.command))
            .ok_or_else(|| Error::configuration(unhandled_command(&sent.name)))
    }

    fn query_route<Q: 'static>(&self) -> Result<&QueryRoute, Error> {
        self.route_of_query(TypeId::of::<Q>()).ok_or_else(|| left_out::<Q>("the handler of "))
    }

    pub(crate) fn aggregate<A: 'static>(&self) -> Result<&Arc<Cells>, Error> {
        let is_it =
            |cells: &&Arc<Cells>| cells.repository.definition.aggregate == TypeId::of::<A>();
        self.aggregates.iter().find(is_it).ok_or_else(|| left_out::<A>(""))
    }
}

fn left_out<T>(part: &str) -> Error {
    name_left_out(part, std::any::type_name::<T>())
}

fn name_left_out(part: &str, name: &str) -> Error {
    Error::configuration(format!(
        "{part}`{name}` is not part of this application; check `.scan(..)` and `.exclude(..)`, or `.register` its component"
    ))
}
