//! Whether an application can serve, for an orchestrator's probes.

use crate::api::dewdrop::Dewdrop;
use crate::api::tenant_access::{Destination, TenantAccess};
use crate::edge::Edge;
use crate::engine::Engine;
use crate::error::{Error, ErrorKind};

impl Edge {
    /// Fails unless the application takes calls, its store can take a write, no permanent read
    /// model has stopped, and each stored view has caught up and is not failing. With tenants, the directory's store must take a write, and one active
    /// tenant must pass. If none is active, only the idle tenants' models are looked at.
    pub async fn check_ready(app: &Dewdrop) -> Result<(), Error> {
        let TenantAccess::All(owner) = &app.access else {
            return probe(&Self::peek(app).await?.handle.engine).await;
        };
        let tenants = &owner.0;
        tenants.admit()?;
        tenants.directory.probe.check(&tenants.directory.store).await?;
        if !tenants.has_built_views() {
            let message =
                "the tenants' stored views are still being built; their status shows how far";
            return Err(Error::new(ErrorKind::TimedOut, message));
        }
        // One healthy tenant is enough, so that one failing store does not take the node out of
        // service for the other tenants.
        let all = tenants.all();
        let models = all.iter().filter_map(|tenant| Some(check_models(&tenant.opened()?.engine)));
        let mut outcome = models.reduce(Result::or).unwrap_or(Ok(()));
        for tenant in all.iter().filter(|tenant| tenant.is_active()) {
            let Some(handle) = tenant.opened() else { continue };
            outcome = probe(&handle.engine).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Fails if only a restart can make the application serve again: its log has lost events. With
    /// tenants, it fails if every open tenant's log has, or if the directory's store is gone.
    pub fn check_live(app: &Dewdrop) -> Result<(), Error> {
        if let TenantAccess::All(owner) = &app.access {
            owner.0.directory.check_intact()?;
        }
        let check = |one: Destination| Some(one.opened()?.engine.check_intact());
        app.access.destinations().into_iter().filter_map(check).reduce(Result::or).unwrap_or(Ok(()))
    }

    /// Whether the whole application has shut down, and not only one of its tenants.
    #[must_use]
    pub fn has_shut_down(app: &Dewdrop) -> bool {
        match &app.access {
            TenantAccess::All(owner) => owner.0.admit().is_err(),
            TenantAccess::Single(handle) | TenantAccess::Handler(handle) => {
                handle.engine.admit().is_err()
            }
            TenantAccess::Tenant(tenant, _) => {
                tenant.opened().is_some_and(|one| one.engine.admit().is_err())
            }
        }
    }
}

async fn probe(engine: &Engine) -> Result<(), Error> {
    check_models(engine)?;
    engine.services.probe.check(&engine.services.store).await?;
    for (view, runners) in engine.views().collect::<Vec<_>>() {
        view.check_ready(runners).await?;
    }
    Ok(())
}

/// Fails if a permanent model has stopped. One that is retrying passes, since its cause may be
/// brief and shared by every node.
fn check_models(engine: &Engine) -> Result<(), Error> {
    let mut failures = engine.models.iter().filter_map(|model| model.health()?.1);
    failures.find(|failure| failure.is_stopped).map_or(Ok(()), |failure| Err(failure.error))
}
