//! Which tenants a handle reaches, and which of them a call is for.

use std::any::{Any, TypeId};
use std::fmt;
use std::sync::Arc;

use super::dewdrop::Handle;
use crate::config::settings::Settings;
use crate::error::Error;
use crate::message::Erased;
use crate::message::metadata::{Metadata, TENANT_ID};
use crate::tenant::{Tenant, Tenants};

#[derive(Clone)]
pub(crate) enum Scope {
    /// The one tenant of an application that has no others.
    Node(Arc<Handle>),
    /// A handler's context: its own tenant, and the contexts that it has routes to.
    Handler(Arc<Handle>),
    Tenant(
        Arc<Tenant>,
        #[expect(dead_code, reason = "it keeps the tenants running")] Option<Arc<Owner>>,
    ),
    All(Arc<Owner>),
}

/// Stops the tenants when the last handle that users hold is dropped.
pub(crate) struct Owner(pub Arc<Tenants>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

/// A call on its way to a tenant, as `Builder::tenant_resolver` sees it.
#[derive(Clone, Copy)]
pub struct Addressed<'a> {
    pub(crate) type_name: &'static str,
    pub(crate) type_id: TypeId,
    pub(crate) payload: Option<&'a Erased>,
    pub(crate) metadata: Option<&'a Metadata>,
    /// The tenant of the command that this one follows.
    pub(crate) earlier: Option<&'a str>,
}

impl<'a> Addressed<'a> {
    /// A call that concerns the type `T`, and has no value of it.
    pub(crate) fn to<T: Any>() -> Self {
        let (type_name, type_id) = (std::any::type_name::<T>(), TypeId::of::<T>());
        Self { type_name, type_id, payload: None, metadata: None, earlier: None }
    }

    pub(crate) fn of<T: Any + Send + Sync>(message: &'a T) -> Self {
        Self { payload: Some(message), ..Self::to::<T>() }
    }

    /// The full Rust path of the message's type; for `load` and `append`, of the aggregate's.
    #[must_use]
    pub fn type_name(&self) -> &'static str {
        self.type_name
    }

    /// The message itself, if it is a `T`.
    #[must_use]
    pub fn payload<T: Any>(&self) -> Option<&'a T> {
        self.payload?.downcast_ref()
    }

    /// One value of the call's metadata.
    #[must_use]
    pub fn metadata(&self, key: &str) -> Option<&'a str> {
        self.metadata?.get(key)
    }

    /// Refuses a call that names a tenant other than these.
    fn stay_within(&self, tenants: [&str; 2]) -> Result<(), Error> {
        match self.metadata(TENANT_ID) {
            Some(other) if !tenants.contains(&other) => Err(Error::refused(format!(
                "this handle is confined to the tenant {:?}, and `{TENANT_ID}` names {other:?}",
                tenants[0]
            ))),
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for Addressed<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Addressed").field(&self.type_name).finish()
    }
}

/// Where a call goes.
#[derive(Clone)]
pub(crate) enum Destination {
    Node(Arc<Handle>),
    Tenant(Arc<Tenant>),
}

impl Destination {
    /// Opens the tenant if need be, and wakes it.
    pub(crate) async fn enter(self) -> Result<Arc<Handle>, Error> {
        match self {
            Self::Node(handle) => Ok(handle),
            Self::Tenant(tenant) => Box::pin(tenant.enter()).await,
        }
    }
}

impl Scope {
    pub(crate) fn owning_all(tenants: Arc<Tenants>) -> Self {
        Self::All(Arc::new(Owner(tenants)))
    }

    pub(crate) fn destination(self, call: Addressed<'_>) -> Result<Destination, Error> {
        match self {
            Self::Node(handle) => Ok(Destination::Node(handle)),
            Self::Handler(handle) => {
                let Some(own) = handle.node.tenant() else { return Ok(Destination::Node(handle)) };
                let other = own.route_for(call.type_id, call.type_name)?;
                call.stay_within([
                    &own.name,
                    other.as_ref().map_or(&own.name, |other| &other.name),
                ])?;
                Ok(other.map_or(Destination::Node(handle), Destination::Tenant))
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
        handle.node.admit().map(|()| handle)
    }

    pub(crate) fn settings(&self) -> &Settings {
        match self {
            Self::Node(handle) | Self::Handler(handle) => &handle.node.services.settings,
            Self::Tenant(tenant, _) => &tenant.plan.settings,
            Self::All(owner) => &owner.0.plan.settings,
        }
    }

    /// Everything that it reaches.
    pub(crate) fn destinations(&self) -> Vec<Destination> {
        match self {
            Self::Node(handle) | Self::Handler(handle) => {
                vec![Destination::Node(Arc::clone(handle))]
            }
            Self::Tenant(tenant, _) => vec![Destination::Tenant(Arc::clone(tenant))],
            Self::All(owner) => owner.0.all().into_iter().map(Destination::Tenant).collect(),
        }
    }
}
