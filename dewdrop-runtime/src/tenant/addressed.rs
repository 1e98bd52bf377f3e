//! What decides which tenant a call is for.

use std::any::{Any, TypeId};
use std::fmt;

use crate::error::Error;
use crate::message::metadata::TENANT_ID;
use crate::message::{Erased, Metadata};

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
        let type_name = std::any::type_name::<T>();
        let type_id = TypeId::of::<T>();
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

    /// Refuses a call whose metadata names a tenant that is not in `tenants`.
    pub(crate) fn stay_within(&self, tenants: [&str; 2]) -> Result<(), Error> {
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
