//! The calls that name, create and delete tenants.

use std::sync::Arc;

use super::dewdrop::Dewdrop;
use super::tenant_access::{Destination, TenantAccess};
use crate::config::settings::DEFAULT_TENANT;
use crate::error::Error;
use crate::tenant::set::{Tenants, unknown};

impl Dewdrop {
    /// A handle with the whole API, confined to one tenant or bounded context.
    ///
    /// # Errors
    /// If there is no such tenant, or this handle is confined to another.
    pub fn tenant(&self, name: impl AsRef<str>) -> Result<Self, Error> {
        let name = name.as_ref();
        match &self.access {
            TenantAccess::All(owner) => Ok(Self {
                access: TenantAccess::Tenant(owner.0.named(name)?, Some(Arc::clone(owner))),
            }),
            _ if self.tenants() == [name] => Ok(self.clone()),
            TenantAccess::Tenant(own, _) => {
                Err(Error::refused(format!("this handle is confined to the tenant {:?}", own.name)))
            }
            TenantAccess::Single(_) | TenantAccess::Handler(_) => Err(unknown(name)),
        }
    }

    /// The names of the tenants that this handle reaches, in order. With no tenants, the only name
    /// is `default`.
    #[must_use]
    pub fn tenants(&self) -> Vec<String> {
        let name = |destination| match destination {
            Destination::Tenant(tenant) => tenant.name.to_string(),
            Destination::Engine(_) => DEFAULT_TENANT.to_owned(),
        };
        self.access.destinations().into_iter().map(name).collect()
    }

    /// Adds a tenant and opens its store. Other nodes learn of it at their next poll. A tenant that
    /// was deleted comes back with its data.
    ///
    /// # Errors
    /// If the name is taken, malformed or outside the filter, or the store cannot be opened.
    pub async fn create_tenant(&self, name: impl AsRef<str>) -> Result<(), Error> {
        self.all_tenants()?.create(name.as_ref()).await
    }

    /// Lets a tenant's work finish, and stops serving the tenant on every node. Its data stays.
    ///
    /// # Errors
    /// If there is no such tenant, or it is a bounded context.
    pub async fn delete_tenant(&self, name: impl AsRef<str>) -> Result<(), Error> {
        self.all_tenants()?.delete(name.as_ref(), false).await
    }

    /// Deletes a tenant, even one that is deleted already, and **removes its data for good**: its
    /// SQLite files or its PostgreSQL schemas.
    ///
    /// # Errors
    /// As [`Dewdrop::delete_tenant`], or if its kind of store cannot be removed.
    pub async fn destroy_tenant(&self, name: impl AsRef<str>) -> Result<(), Error> {
        self.all_tenants()?.delete(name.as_ref(), true).await
    }

    fn all_tenants(&self) -> Result<&Arc<Tenants>, Error> {
        match &self.access {
            TenantAccess::All(owner) => Ok(&owner.0),
            TenantAccess::Tenant(..) => Err(Error::refused(
                "a handle that is confined to a tenant cannot create or delete one",
            )),
            TenantAccess::Single(_) | TenantAccess::Handler(_) => Err(Error::configuration(
                "this application has no tenants; give the builder `.tenants(..)` or `.tenant_filter(..)`",
            )),
        }
    }
}
