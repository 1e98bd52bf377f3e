//! What the HTTP gateway and AMQP need beyond the public API: messages by name and as JSON, raw
//! streams and slots, and processors that are added while the application runs.

mod attach;
mod calls;
pub mod exposure;
mod inspect;
mod log;

use std::sync::Arc;

pub use self::attach::{Fed, Sink};
pub use self::calls::{Answered, Call};
pub use self::inspect::{MapNode, Waiting};
pub use self::log::{Draft, Outside};
use super::dewdrop::{Dewdrop, Handle};
use super::scope::{Destination, Scope};
use crate::error::Error;
use crate::handler::context::Host;
use crate::store::Store;

/// One tenant of an application.
#[derive(Clone)]
pub struct Edge {
    handle: Arc<Handle>,
    scope: Scope,
}

impl Edge {
    /// The tenant that `app` is confined to, or its only one. A call from outside wakes it.
    pub async fn enter(app: &Dewdrop) -> Result<Self, Error> {
        let handle = app.scope.clone().enter(super::scope::Addressed::to::<Self>()).await?;
        Ok(Self { handle, scope: app.scope.clone() })
    }

    /// The same, without waking it.
    pub async fn peek(app: &Dewdrop) -> Result<Self, Error> {
        let handle = match app.scope.clone().destination(super::scope::Addressed::to::<Self>())? {
            Destination::Node(handle) => handle,
            Destination::Tenant(tenant) => tenant.open().await?,
        };
        handle.node.admit()?;
        Ok(Self { handle, scope: app.scope.clone() })
    }

    /// Fails unless the application takes calls, and its store, or that of the tenants' set, answers.
    pub async fn check_ready(app: &Dewdrop) -> Result<(), Error> {
        match &app.scope {
            Scope::All(owner) => owner.0.check_ready().await,
            _ => Self::peek(app).await?.handle.node.services.feed.refresh_head().await.map(drop),
        }
    }

    /// Fails if only a restart can make the application serve again: its log has gone back, or with
    /// tenants that of every open one has, or the store of their set is gone.
    pub fn check_live(app: &Dewdrop) -> Result<(), Error> {
        if let Scope::All(owner) = &app.scope {
            owner.0.directory.check_intact()?;
        }
        let check = |destination| match destination {
            Destination::Node(handle) => Some(handle.node.check_intact()),
            Destination::Tenant(tenant) => Some(tenant.opened()?.node.check_intact()),
        };
        app.scope.destinations().into_iter().filter_map(check).reduce(Result::or).unwrap_or(Ok(()))
    }

    /// Whether the tenant that `app` is confined to is resting.
    #[must_use]
    pub fn is_resting(app: &Dewdrop) -> bool {
        matches!(&app.scope, Scope::Tenant(tenant, _) if !tenant.is_awake())
    }

    /// How often the store is polled.
    #[must_use]
    pub fn poll_interval(app: &Dewdrop) -> std::time::Duration {
        app.scope.settings().poll_interval
    }

    /// The same tenant, for a background task, which must not keep the application alive.
    #[must_use]
    pub fn unowned(&self) -> Self {
        let handle = Handle::around(Arc::clone(&self.handle.node));
        Self { scope: Scope::Node(Arc::clone(&handle)), handle }
    }

    /// Returns once the tenant has shut down.
    pub async fn closed(&self) {
        self.handle.node.closing.cancelled().await;
    }

    /// Its name.
    #[must_use]
    pub fn tenant(&self) -> &str {
        self.handle.tenant()
    }

    /// Its store.
    #[must_use]
    pub fn store(&self) -> &dyn Store {
        &*self.handle.node.services.store
    }

    /// A category's name or a slot's key, with the tenant's stream prefix.
    #[must_use]
    pub fn prefixed(&self, name: &str) -> String {
        self.handle.node.services.naming.category(name)
    }

    /// Whether a stream is this tenant's.
    #[must_use]
    pub fn owns(&self, stream: &str) -> bool {
        self.handle.node.services.naming.owns(stream)
    }
}

pub(super) use self::inspect::{Map, map_of};
