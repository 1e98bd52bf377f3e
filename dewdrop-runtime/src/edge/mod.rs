//! What the HTTP gateway and AMQP need beyond the public API: messages by name and as JSON, raw
//! streams and slots, and processors that are added while the application runs.
//!
//! Invariant: a name from outside reaches only a message that is exposed, and an event from outside
//! never passes for one of the application's own.

mod attach;
mod calls;
mod follower;
mod log;
mod publishing;
mod remote_keys;

use std::sync::Arc;

pub use self::attach::{Fed, Sink};
pub use self::calls::{
    Call, CommandReceipt, MOST_VIOLATIONS, PreparedQuery, WireFields, excerpt, public_text,
};
pub use self::follower::{Followed, Follower};
pub use self::log::{Draft, OutsideEvent};
use crate::api::dewdrop::Dewdrop;
use crate::api::tenant_access::TenantAccess;
use crate::engine::Engine;
use crate::engine::handle::Handle;
use crate::error::Error;
use crate::store::Store;
use crate::tenant::addressed::Addressed;

/// The metadata key for the name under which the gateway knows a message's sender.
pub const CALLER: &str = crate::commit::key_owner::CALLER;

/// The most bytes that the keys and values of one message's metadata may take.
pub const METADATA_BYTES: usize = crate::limits::METADATA_BYTES;

/// One tenant of an application, as an edge uses it.
#[derive(Clone)]
pub struct Edge {
    pub(crate) handle: Arc<Handle>,
    access: TenantAccess,
}

impl Edge {
    /// The tenant that `app` is confined to, or the application's only tenant. An idle tenant is
    /// made active, as a call from outside requires.
    pub async fn enter(app: &Dewdrop) -> Result<Self, Error> {
        let handle = app.access.clone().enter(Addressed::to::<Self>()).await?;
        Ok(Self { handle, access: app.access.clone() })
    }

    /// As [`Edge::enter`], without making the tenant active.
    pub async fn peek(app: &Dewdrop) -> Result<Self, Error> {
        let handle = app.access.clone().destination(Addressed::to::<Self>())?.peek().await?;
        Ok(Self { handle, access: app.access.clone() })
    }

    /// Whether the tenant that `app` is confined to is idle.
    #[must_use]
    pub fn is_idle(app: &Dewdrop) -> bool {
        matches!(&app.access, TenantAccess::Tenant(tenant, _) if !tenant.is_active())
    }

    /// Whether `app` has a set of tenants, which it can add to and delete from.
    #[must_use]
    pub fn has_tenants(app: &Dewdrop) -> bool {
        matches!(app.access, TenantAccess::All(_))
    }

    /// Whether `app` could delete the tenant of this name.
    #[must_use]
    pub fn can_delete(app: &Dewdrop, name: &str) -> bool {
        matches!(&app.access, TenantAccess::All(owner) if owner.0.can_delete(name))
    }

    /// How often the store is polled.
    #[must_use]
    pub fn poll_interval(app: &Dewdrop) -> std::time::Duration {
        app.access.settings().poll_interval
    }

    /// The same tenant, for a background task, which must not keep the application alive.
    #[must_use]
    pub fn unowned(&self) -> Self {
        Self::around(Arc::clone(&self.handle.engine))
    }

    fn around(engine: Arc<Engine>) -> Self {
        let handle = Handle::around(engine);
        Self { access: TenantAccess::Single(Arc::clone(&handle)), handle }
    }

    /// Returns once the tenant has begun to shut down.
    pub async fn closed(&self) {
        self.handle.engine.closing.cancelled().await;
    }

    /// The tenant's name.
    #[must_use]
    pub fn tenant(&self) -> &str {
        self.handle.engine.services.tenant_name()
    }

    /// As [`Dewdrop::erase`]. The erasure's event names `caller`.
    #[cfg(feature = "personal")]
    pub async fn erase(&self, subject: String, caller: &str) -> Result<(), Error> {
        let mut metadata = crate::message::Metadata::default();
        metadata.insert(CALLER.to_owned(), caller.to_owned());
        crate::api::erasure::erase(self.access.clone(), subject, metadata).await
    }

    /// The time by the application's clock.
    #[must_use]
    pub fn now(&self) -> std::time::SystemTime {
        self.handle.engine.services.settings.clock.now()
    }

    /// The tenant's store.
    #[must_use]
    pub fn store(&self) -> &dyn Store {
        &*self.handle.engine.services.store
    }

    /// A category's name or a slot's key, with the tenant's stream prefix.
    #[must_use]
    pub fn prefixed(&self, name: &str) -> String {
        self.handle.engine.services.naming.category(name)
    }

    /// Whether a stream is this tenant's.
    #[must_use]
    pub fn owns(&self, stream: &str) -> bool {
        self.handle.engine.services.naming.owns(stream)
    }
}
