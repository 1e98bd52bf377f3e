//! The handle through which an application is called.

use std::any::{Any, TypeId};
use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::builder::Builder;
use super::command_call::{CommandCall, HandledBy};
use super::query_call::{AnsweredBy, QueryCall};
use super::scope::Scope;
use crate::aggregate::outcome::Committed;
use crate::engine::node::Node;
use crate::engine::plan::DEFAULT_TENANT;
use crate::error::Error;
use crate::handler::context::{Host, MessageContext};
use crate::handler::services::Services;
use crate::message::Erased;
use crate::message::cause::Cause;
use crate::message::metadata::Metadata;
use crate::store::MemoryStore;
use crate::work::effect::{Effect, Rejection};

/// A running application. Clones share it.
///
/// Call [`Dewdrop::shutdown`] to end it in order. Dropping the last clone also stops it, without
/// waiting; what was acknowledged is durable either way.
pub struct Dewdrop {
    pub(crate) scope: Scope,
}

/// Each clone of a `Dewdrop` has its own, so that calls on different threads count references in
/// different places.
#[derive(Clone)]
#[repr(align(128))]
pub(crate) struct Handle {
    pub node: Arc<Node>,
    /// Absent from the handles that the application's own tasks hold.
    _owner: Option<Arc<Owner>>,
}

struct Owner(Arc<Node>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

impl Dewdrop {
    /// Configures an application.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Starts every linked component on the store at `url`.
    ///
    /// # Errors
    /// As [`Builder::start`].
    pub fn open(url: impl Into<String>) -> impl Future<Output = Result<Self, Error>> + Send {
        Self::builder().store(url.into()).start()
    }

    /// Starts every linked component on a new store in memory.
    ///
    /// # Errors
    /// As [`Builder::start`].
    pub async fn in_memory() -> Result<Self, Error> {
        Self::builder().store(MemoryStore::new()).start().await
    }

    /// Sends a command to its aggregate. Await the call, after setting any of its options.
    ///
    /// The compiler infers the type parameters from the command's handler.
    pub fn execute_command<C: HandledBy<H, R, E>, H, R, E>(
        &self,
        command: C,
    ) -> CommandCall<C, R, E> {
        CommandCall::new(self.scope.clone(), command, None)
    }

    /// Sends a command that is caused by an earlier one, and shares its correlation id.
    pub fn execute_subsequent_command<C: HandledBy<H, R, E>, H, R, E, P>(
        &self,
        command: C,
        previous: &Committed<P>,
    ) -> CommandCall<C, R, E> {
        CommandCall::new(self.scope.clone(), command, Some(previous.receipt.message.clone()))
    }

    /// Asks a read model. The answer reflects every command that this application has acknowledged.
    ///
    /// The compiler infers the type parameters from the query's handler.
    pub fn execute_query<Q: AnsweredBy<H, A>, H, A>(&self, query: Q) -> QueryCall<Q, A> {
        QueryCall::new(self.scope.clone(), query, None)
    }

    /// Stops taking calls, finishes the commands and handlers under way, saves the checkpoints,
    /// hands over the leases, and closes the store if the application opened it. Calling it again
    /// gives the same result.
    ///
    /// # Errors
    /// If work outlasts [`Builder::handler_timeout`], the store fails to close, or this handle
    /// is confined to a tenant.
    pub async fn shutdown(&self) -> Result<(), Error> {
        match &self.scope {
            Scope::Node(handle) | Scope::Handler(handle) => handle.node.shutdown().await,
            Scope::All(owner) => owner.0.shutdown().await,
            Scope::Tenant(..) => Err(Error::refused(
                "a handle that is confined to a tenant cannot shut the application down",
            )),
        }
    }

    /// The settings in force, as TOML. Passwords are left out.
    #[must_use]
    pub fn settings(&self) -> String {
        let mut settings = self.scope.settings().clone();
        if matches!(self.scope, Scope::Tenant(..)) {
            settings.tenants = None;
        }
        crate::config::describe(&settings)
    }
}

impl Clone for Dewdrop {
    fn clone(&self) -> Self {
        match &self.scope {
            Scope::Node(handle) => Self { scope: Scope::Node(Arc::new(Handle::clone(handle))) },
            scope => Self { scope: scope.clone() },
        }
    }
}

impl fmt::Debug for Dewdrop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dewdrop").finish_non_exhaustive()
    }
}

impl Handle {
    pub(crate) fn around(node: Arc<Node>) -> Arc<Self> {
        Arc::new(Self { node, _owner: None })
    }

    /// A handle whose last clone stops the node.
    pub(crate) fn owning(node: Node) -> Arc<Self> {
        let node = Arc::new(node);
        Arc::new(Self { _owner: Some(Arc::new(Owner(Arc::clone(&node)))), node })
    }

    /// The context of a call that is made now.
    pub(crate) fn context(
        self: &Arc<Self>,
        cause: Option<&Cause>,
        metadata: Metadata,
    ) -> MessageContext {
        MessageContext::of_call(
            Arc::clone(self) as _,
            cause,
            metadata,
            self.node.services.settings.clock.now(),
        )
    }

    pub(crate) fn without_owner(&self) -> Arc<Self> {
        Self::around(Arc::clone(&self.node))
    }
}

impl Host for Handle {
    fn tenant(&self) -> &str {
        self.node.services.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    fn services(&self) -> &Arc<Services> {
        &self.node.services
    }

    fn perform(
        self: Arc<Self>,
        effect: &Effect,
    ) -> BoxFuture<'_, Result<Option<Rejection>, Error>> {
        Box::pin(crate::engine::perform::perform(self, effect))
    }

    fn provided(&self, value: TypeId) -> Option<Arc<Erased>> {
        if value == TypeId::of::<Dewdrop>() {
            let scope = match self.node.tenant() {
                Some(tenant) => Scope::Tenant(tenant, None),
                None => Scope::Node(self.without_owner()),
            };
            return Some(Arc::new(Dewdrop { scope }));
        }
        self.node.provided.get(&value).cloned()
    }

    fn detached(&self) -> Arc<dyn Host> {
        self.without_owner()
    }
}

impl MessageContext {
    /// Sends a command that is caused by this message, and waits for it.
    ///
    /// It is not undone if the handler then fails, and it is sent again if the handler runs again.
    /// A handler that would wait for itself gets an error at once.
    pub fn execute<C: HandledBy<H, R, E>, H, R, E>(&self, command: C) -> CommandCall<C, R, E> {
        let (handle, cause) = self.application();
        CommandCall::new(Scope::Handler(handle), command, Some(cause))
    }

    /// Asks a read model, in this message's correlation. In an event handler, the answer reflects
    /// that event too.
    pub fn query<Q: AnsweredBy<H, A>, H, A>(&self, query: Q) -> QueryCall<Q, A> {
        let (handle, cause) = self.application();
        QueryCall::new(Scope::Handler(handle), query, Some(cause)).seeing(self.log_position())
    }

    fn application(&self) -> (Arc<Handle>, Cause) {
        let host: Arc<dyn Any + Send + Sync> = Arc::clone(&self.host) as _;
        let Ok(handle) = host.downcast::<Handle>() else {
            unreachable!("`Handle` is the only `Host`")
        };
        (handle, self.cause())
    }
}
