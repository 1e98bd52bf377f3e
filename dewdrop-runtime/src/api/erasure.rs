//! `Dewdrop::erase`, and the choice of a key store.

use std::fmt::Display;
use std::sync::Arc;

use futures_util::future::join_all;

use super::builder::Builder;
use super::dewdrop::Dewdrop;
use super::tenant_access::{Destination, TenantAccess};
use crate::config::Secret;
use crate::error::Error;
use crate::message::Metadata;
use crate::store::{IntoStore, StoreSource};
use crate::tenant::Tenant;
use crate::tenant::addressed::Addressed;

/// A context may copy a value from another that is not erased yet, under a new key of its own. So all
/// are erased again until none has a key. Past this, the subject is being given new values.
const MOST_PASSES: usize = 4;

impl Builder {
    /// Keeps the keys of personal values in a store of their own, so that they can have other backup
    /// rules than the log. It takes a URL, in which `{tenant}` is replaced, or a store.
    ///
    /// The default is the URL in `DEWDROP_KEY_STORE`, or else the application's store.
    pub fn key_store(mut self, store: impl IntoStore) -> Self {
        let url;
        (self.key_store, url) = match store.into_source() {
            StoreSource::Url(url) => (None, Some(Secret(url))),
            StoreSource::Value(store) => (Some(store), None),
        };
        self.set("key_store", |settings| settings.key_store_url = url)
    }
}

impl Dewdrop {
    /// Destroys the key of `subject`, so that every [`Personal`](crate::Personal) value which has been
    /// stored for it reads as erased, for good.
    ///
    /// It is safe to repeat, and does nothing for a subject with no stored value. It takes at least
    /// 100 ms, in which the other nodes stop using the key. It erases in one tenant, or in all bounded
    /// contexts together.
    ///
    /// # Errors
    /// If the subject's text does not have 1 to 1,024 bytes, the handle names no tenant, or a store
    /// fails. The message says whether the subject is erased. Call it again until it succeeds.
    pub fn erase<S: Display>(
        &self,
        subject: S,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<S> {
        erase(self.access.clone(), subject.to_string(), Metadata::default())
    }
}

/// `metadata` goes into the erasure's event.
pub(crate) async fn erase(
    access: TenantAccess,
    subject: String,
    metadata: Metadata,
) -> Result<(), Error> {
    let destinations = destinations(access.clone())?;
    let erase_in = async |destination: Destination| {
        let handle = destination.enter().await?;
        handle.engine.admit()?;
        handle.engine.erase(subject.clone(), metadata.clone()).await
    };
    for _ in 0..MOST_PASSES {
        let passes: Vec<_> = destinations.iter().cloned().map(&erase_in).collect();
        let had_keys = join_all(passes).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        if destinations.len() == 1 || !had_keys.contains(&true) {
            break;
        }
    }
    Ok(())
}

/// An ordinary tenant has people of its own. The contexts are one application, and share theirs.
fn destinations(access: TenantAccess) -> Result<Vec<Destination>, Error> {
    let call = Addressed::to::<Dewdrop>();
    let (tenants, own) = match &access {
        TenantAccess::Single(handle) | TenantAccess::Handler(handle) => {
            match Tenant::of(&handle.engine) {
                Some(own) => (own.tenants()?, own),
                None => return Ok(vec![Destination::Engine(Arc::clone(handle))]),
            }
        }
        TenantAccess::Tenant(own, _) => (own.tenants()?, Arc::clone(own)),
        TenantAccess::All(owner) => match (owner.0.resolve(call), owner.0.only_contexts()) {
            (Ok(own), _) => (Arc::clone(&owner.0), own),
            (Err(_), Some(contexts)) => {
                return Ok(contexts.into_iter().map(Destination::Tenant).collect());
            }
            (Err(_), None) => {
                return Err(Error::invalid(
                    "`erase` names no tenant; use `app.tenant(name)?.erase(..)`",
                ));
            }
        },
    };
    Ok(tenants.sharing_people_with(own).into_iter().map(Destination::Tenant).collect())
}
