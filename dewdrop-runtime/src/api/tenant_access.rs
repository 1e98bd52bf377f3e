//! Which tenants a handle reaches, and which of them a call is for.

use std::sync::Arc;

use crate::config::Settings;
use crate::engine::handle::Handle;
use crate::error::Error;
use crate::tenant::Tenant;
use crate::tenant::addressed::Addressed;
use crate::tenant::set::Tenants;

#[derive(Clone)]
pub(crate) enum TenantAccess {
    /// The one tenant of an application that has no others.
    Single(Arc<Handle>),
    /// A handler's context: its own tenant, and the contexts that it has routes to.
    Handler(Arc<Handle>),
    /// One tenant alone. The owner is `None` in a handle that a handler injects.
    Tenant(
        Arc<Tenant>,
        #[expect(dead_code, reason = "it keeps the tenants running")] Option<Arc<TenantsOwner>>,
    ),
    /// Every tenant; each call is resolved to one of them.
    All(Arc<TenantsOwner>),
}

/// Stops the tenants when the last handle that users hold is dropped.
pub(crate) struct TenantsOwner(pub Arc<Tenants>);

impl Drop for TenantsOwner {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

/// Where a call goes.
#[derive(Clone)]
pub(crate) enum Destination {
    Engine(Arc<Handle>),
    Tenant(Arc<Tenant>),
}

impl Destination {
    /// The destination's engine, or `None` for a tenant that has not been opened yet.
    pub(crate) fn opened(&self) -> Option<&Arc<Handle>> {
        match self {
            Self::Engine(handle) => Some(handle),
            Self::Tenant(tenant) => tenant.opened(),
        }
    }

    /// Opens the tenant if need be, without making it active.
    pub(crate) async fn peek(self) -> Result<Arc<Handle>, Error> {
        let handle = match self {
            Self::Engine(handle) => handle,
            Self::Tenant(tenant) => tenant.open().await?,
        };
        handle.engine.admit().map(|()| handle)
    }

    /// Opens the tenant if need be, and asks the scheduler to make it active.
    pub(crate) async fn enter(self) -> Result<Arc<Handle>, Error> {
        match self {
            Self::Engine(handle) => Ok(handle),
            Self::Tenant(tenant) => Box::pin(tenant.enter()).await,
        }
    }
}

impl TenantAccess {
    pub(super) fn owning_all(tenants: Arc<Tenants>) -> Self {
        Self::All(Arc::new(TenantsOwner(tenants)))
    }

    pub(crate) fn destination(self, call: Addressed<'_>) -> Result<Destination, Error> {
        match self {
            Self::Single(handle) => Ok(Destination::Engine(handle)),
            Self::Handler(handle) => {
                let Some(own) = Tenant::of(&handle.engine) else {
                    return Ok(Destination::Engine(handle));
                };
                let other = own.route_for(call.type_id, call.type_name)?;
                call.stay_within([&own.name, &other.as_ref().unwrap_or(&own).name])?;
                Ok(other.map_or(Destination::Engine(handle), Destination::Tenant))
            }
            Self::Tenant(tenant, _) => {
                call.stay_within([&tenant.name; 2])?;
                Ok(Destination::Tenant(tenant))
            }
            Self::All(owner) => owner.0.resolve(call).map(Destination::Tenant),
        }
    }

    pub(crate) async fn enter(self, call: Addressed<'_>) -> Result<Arc<Handle>, Error> {
        let handle = self.destination(call)?.enter().await?;
        handle.engine.admit().map(|()| handle)
    }

    pub(crate) fn settings(&self) -> &Settings {
        match self {
            Self::Single(handle) | Self::Handler(handle) => &handle.engine.services.settings,
            Self::Tenant(tenant, _) => &tenant.config.settings,
            Self::All(owner) => &owner.0.config.settings,
        }
    }

    #[cfg(feature = "edge")]
    pub(crate) fn node(&self) -> &crate::telemetry::node::Node {
        match self {
            Self::Single(handle) | Self::Handler(handle) => &handle.engine.node,
            Self::Tenant(tenant, _) => &tenant.config.node,
            Self::All(owner) => &owner.0.config.node,
        }
    }

    /// Every engine or tenant that this handle reaches.
    pub(crate) fn destinations(&self) -> Vec<Destination> {
        match self {
            Self::Single(handle) | Self::Handler(handle) => {
                vec![Destination::Engine(Arc::clone(handle))]
            }
            Self::Tenant(tenant, _) => vec![Destination::Tenant(Arc::clone(tenant))],
            Self::All(owner) => owner.0.all().into_iter().map(Destination::Tenant).collect(),
        }
    }
}

/// Held by a subscription. It keeps the application running, and makes the subscription's tenant
/// keep becoming active, so that the tenant polls for other nodes' events.
#[derive(Clone)]
pub(crate) struct Listening {
    _access: TenantAccess,
    _tenant: Option<Arc<()>>,
}

impl Listening {
    pub(crate) fn to(access: TenantAccess, destination: &Destination) -> Self {
        let _tenant = match destination {
            Destination::Tenant(tenant) => Some(Arc::clone(&tenant.listeners)),
            Destination::Engine(_) => None,
        };
        Self { _access: access, _tenant }
    }
}
