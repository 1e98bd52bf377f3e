//! Waiting until an application's read models have caught up.

use futures_util::stream::{self, StreamExt, TryStreamExt};

use super::dewdrop::Dewdrop;
use super::tenant_access::{Destination, TenantAccess};
use crate::error::Error;
use crate::tenant::set::TENANTS_AT_ONCE;

impl Dewdrop {
    /// Returns once every stored view of this program has caught up with the log, in every tenant
    /// that this handle reaches, and so has every read model that is built in memory at start, and
    /// every index of tags that a decision needs.
    ///
    /// It has no time limit, since a changed view reads the whole log. Progress shows in the view's
    /// status and in the program's log.
    ///
    /// # Errors
    /// If one of those is failing or stopped, no node runs it, or a store fails.
    pub async fn ready(&self) -> Result<(), Error> {
        let ready = |destination: Destination| async move {
            let handle = destination.peek().await?;
            handle.engine.views_caught_up().await?;
            if let Some(decider) = &handle.engine.decider {
                decider.indexer.ready().await?;
            }
            for model in &handle.engine.models {
                model.caught_up().await?;
            }
            Ok::<_, Error>(())
        };
        let waits: Vec<_> = self.access.destinations().into_iter().map(ready).collect();
        stream::iter(waits).buffer_unordered(TENANTS_AT_ONCE).try_collect::<()>().await?;
        if let TenantAccess::All(owner) = &self.access {
            owner.0.note_views_built();
        }
        Ok(())
    }
}
