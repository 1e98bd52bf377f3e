//! The handle through which an application is called.

use std::any::{Any, TypeId};
use std::fmt;
use std::sync::Arc;

use super::builder::Builder;
use super::command_call::{CommandCall, HandledBy};
use super::query_call::{AnsweredBy, QueryCall};
use super::tenant_access::TenantAccess;
use crate::commit::Committed;
use crate::engine::handle::Handle;
use crate::error::Error;
use crate::handler::MessageContext;
use crate::handler::parameter::provided;
use crate::message::{Cause, Erased};
use crate::store::MemoryStore;
use crate::tenant::Tenant;

/// A running application. Clones share it.
///
/// Call [`Dewdrop::shutdown`] to end it in order. Dropping the last clone also stops it, without
/// waiting; what was acknowledged is durable either way.
pub struct Dewdrop {
    pub(crate) access: TenantAccess,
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
        CommandCall::new(self.access.clone(), command, None)
    }

    /// Sends a command that is caused by an earlier one, and shares its correlation id.
    pub fn execute_subsequent_command<C: HandledBy<H, R, E>, H, R, E, P>(
        &self,
        command: C,
        previous: &Committed<P>,
    ) -> CommandCall<C, R, E> {
        CommandCall::new(self.access.clone(), command, Some(previous.receipt.message.clone()))
    }

    /// Asks a read model. The answer reflects every command that this application has acknowledged.
    ///
    /// The compiler infers the type parameters from the query's handler.
    pub fn execute_query<Q: AnsweredBy<H, A>, H, A>(&self, query: Q) -> QueryCall<Q, A> {
        QueryCall::new(self.access.clone(), query, None)
    }

    /// Stops taking calls, finishes the commands and handlers under way, saves the checkpoints,
    /// hands over the leases, and closes the store if the application opened it. Calling it again
    /// gives the same result.
    ///
    /// # Errors
    /// If work outlasts [`Builder::handler_timeout`], the store fails to close, or this handle
    /// is confined to a tenant.
    pub async fn shutdown(&self) -> Result<(), Error> {
        match &self.access {
            TenantAccess::Single(handle) | TenantAccess::Handler(handle) => {
                handle.engine.shutdown().await
            }
            TenantAccess::All(owner) => owner.0.shutdown().await,
            TenantAccess::Tenant(..) => Err(Error::refused(
                "a handle that is confined to a tenant cannot shut the application down",
            )),
        }
    }

    /// The settings in force, as TOML. Passwords are left out.
    #[must_use]
    pub fn settings(&self) -> String {
        let mut settings = self.access.settings().clone();
        if matches!(self.access, TenantAccess::Tenant(..)) {
            settings.tenants = None;
        }
        crate::config::describe(&settings)
    }
}

impl Clone for Dewdrop {
    fn clone(&self) -> Self {
        match &self.access {
            TenantAccess::Single(handle) => {
                Self { access: TenantAccess::Single(Arc::new(Handle::clone(handle))) }
            }
            access => Self { access: access.clone() },
        }
    }
}

impl fmt::Debug for Dewdrop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dewdrop").finish_non_exhaustive()
    }
}

impl MessageContext {
    /// Sends a command that is caused by this message, and waits for it.
    ///
    /// The command is not undone if the handler then fails, and it is sent again if the handler
    /// runs again. A handler that would wait for itself gets an error at once.
    pub fn execute<C: HandledBy<H, R, E>, H, R, E>(&self, command: C) -> CommandCall<C, R, E> {
        let (handle, cause) = self.application();
        CommandCall::new(TenantAccess::Handler(handle), command, Some(cause))
    }

    /// Asks a read model, with this message's correlation id. In an event handler, the answer
    /// reflects the handled event too.
    pub fn query<Q: AnsweredBy<H, A>, H, A>(&self, query: Q) -> QueryCall<Q, A> {
        let (handle, cause) = self.application();
        QueryCall::new(TenantAccess::Handler(handle), query, Some(cause))
            .seeing(self.log_position())
    }

    fn application(&self) -> (Arc<Handle>, Cause) {
        let host: Arc<dyn Any + Send + Sync> = Arc::clone(&self.host) as _;
        let Ok(handle) = host.downcast::<Handle>() else {
            unreachable!("`Handle` is the only `Host`")
        };
        (handle, self.cause())
    }
}

/// The handle that a handler injects. It reaches only the handler's tenant, and does not keep the
/// application running.
pub(super) fn provide_app(handle: &Handle, value: TypeId) -> Option<Arc<Erased>> {
    (value == TypeId::of::<Dewdrop>()).then(|| {
        let access = match Tenant::of(&handle.engine) {
            Some(tenant) => TenantAccess::Tenant(tenant, None),
            None => TenantAccess::Single(handle.without_owner()),
        };
        provided(Dewdrop { access })
    })
}
