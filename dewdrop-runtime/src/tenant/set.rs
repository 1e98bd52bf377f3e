//! The tenants that this node serves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use parking_lot::RwLock;
use tokio::sync::OnceCell;
use tokio::task::unconstrained;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Tenant;
use super::addressed::Addressed;
use super::directory::{self, Directory};
use super::layout::StoreLayout;
use super::routes::ContextRoutes;
use super::scheduler::ActivePermits;
use crate::component::Registry;
use crate::config::settings::DEFAULT_TENANT;
use crate::engine::config::EngineConfig;
use crate::error::{Error, ErrorKind};
use crate::message::metadata::TENANT_ID;
use crate::panics;
use crate::store::StoreSource;

/// How many tenants' views are waited for at a time.
pub(crate) const TENANTS_AT_ONCE: usize = 4;

pub(super) type ByName<T> = Option<Box<dyn Fn(&str) -> T + Send + Sync>>;
type Resolver = Box<dyn Fn(&Addressed<'_>) -> Option<String> + Send + Sync>;

/// What the builder says about tenants, beyond the settings.
#[derive(Default)]
pub(crate) struct Tenancy {
    pub filter: ByName<bool>,
    pub stores: ByName<StoreSource>,
    pub resolver: Option<Resolver>,
    /// Each route's source tenant and target context.
    pub routes: Vec<(String, String)>,
}

impl Tenancy {
    pub(crate) fn is_wanted(&self) -> bool {
        self.filter.is_some() || self.stores.is_some() || !self.routes.is_empty()
    }
}

pub(crate) struct Tenants {
    pub config: Arc<EngineConfig>,
    pub(super) filter: ByName<bool>,
    resolver: Option<Resolver>,
    pub(super) layout: StoreLayout,
    pub(super) contexts: ContextRoutes,
    pub directory: Directory,
    pub(super) permits: ActivePermits,
    pub(super) known: RwLock<BTreeMap<String, Arc<Tenant>>>,
    pub(super) stop: CancellationToken,
    /// Whether the stored views of the tenants that were there at the start have caught up.
    has_built_views: AtomicBool,
    /// The task of this node's heartbeat, and the token that ends it.
    heartbeat: (TaskTracker, CancellationToken),
    is_closing: AtomicBool,
    closed: OnceCell<Result<(), Error>>,
}

impl Tenants {
    pub(crate) async fn start(
        config: EngineConfig,
        tenancy: Tenancy,
        source: StoreSource,
        registries: &[Registry],
    ) -> Result<Arc<Self>, Error> {
        let Tenancy { filter, stores, resolver, routes } = tenancy;
        let contexts = ContextRoutes::new(&config, registries, routes, filter.is_some())?;
        let layout = StoreLayout::new(&config, source, stores, registries)?;
        let listed: Vec<_> = contexts.listed.iter().cloned().collect();
        listed.iter().try_for_each(|name| directory::check_name(name))?;
        let layout = layout.open().await?;
        let stop = CancellationToken::new();
        let tenants = Arc::new(Self {
            directory: Directory::open(&config, &layout).await?,
            permits: ActivePermits::new(config.settings.active_tenants),
            config: Arc::new(config),
            filter,
            resolver,
            layout,
            contexts,
            known: RwLock::default(),
            heartbeat: (TaskTracker::new(), stop.child_token()),
            stop,
            has_built_views: registries.iter().all(|one| one.views().next().is_none()).into(),
            is_closing: false.into(),
            closed: OnceCell::new(),
        });
        let started = tenants.open_first(&listed).await;
        started.inspect_err(|_| tenants.abandon())?;
        let follower =
            tenants.stop.clone().run_until_cancelled_owned(Arc::clone(&tenants).follow_directory());
        tokio::spawn(follower);
        #[cfg(feature = "edge")]
        {
            let Self { config, directory, heartbeat: (task, closing), stop, .. } = &*tenants;
            let naming = config.naming(directory::SYSTEM)?;
            task.spawn(config.node.heartbeat(
                &directory.store,
                &naming,
                closing.clone(),
                stop.clone(),
            ));
            config.node.list();
        }
        if !tenants.has_built_views() {
            tokio::spawn(
                tenants
                    .stop
                    .clone()
                    .run_until_cancelled_owned(Arc::clone(&tenants).wait_for_views()),
            );
        }
        Ok(tenants)
    }

    /// One tenant that fails must not keep the node out of service for the others.
    async fn wait_for_views(self: Arc<Self>) {
        let wait = |tenant: Arc<Tenant>| async move {
            if let Err(error) = async { tenant.open().await?.engine.views_caught_up().await }.await
            {
                tracing::warn!(tenant = &*tenant.name, %error, "the node gets ready without a tenant's views");
            }
        };
        stream::iter(self.all()).for_each_concurrent(TENANTS_AT_ONCE, wait).await;
        self.note_views_built();
    }

    pub(crate) fn has_built_views(&self) -> bool {
        self.has_built_views.load(Ordering::Acquire)
    }

    pub(crate) fn note_views_built(&self) {
        self.has_built_views.store(true, Ordering::Release);
    }

    /// Opens as many tenants as can be active, so that a mistake that all tenants share fails the
    /// start. The other tenants are opened in the background, or by their first call.
    async fn open_first(self: &Arc<Self>, listed: &[String]) -> Result<(), Error> {
        self.add(listed, false).await?;
        let first: Vec<_> =
            self.all().into_iter().take(self.config.settings.active_tenants).collect();
        // One tenant's store that is down must not keep the others from starting.
        let opened = join_all(first.iter().map(|tenant| tenant.open())).await;
        let mut errors = opened.into_iter().filter_map(Result::err);
        errors.find(|error| !error.is_outage()).map_or(Ok(()), Err)
    }

    pub(crate) fn all(&self) -> Vec<Arc<Tenant>> {
        self.known.read().values().cloned().collect()
    }

    pub(crate) fn named(&self, name: &str) -> Result<Arc<Tenant>, Error> {
        self.known.read().get(name).cloned().ok_or_else(|| unknown(name))
    }

    pub(crate) fn resolve(&self, call: Addressed<'_>) -> Result<Arc<Tenant>, Error> {
        let ask = |resolver: &Resolver| panics::catch("the tenant resolver", || resolver(&call));
        let resolved = self.resolver.as_ref().map(ask).transpose()?.flatten();
        let name = resolved.as_deref().or(call.metadata(TENANT_ID));
        match name.or_else(|| self.contexts.only_context_of(call.type_id)).or(call.earlier) {
            Some(name) => self.named(name),
            None => self.named(DEFAULT_TENANT).map_err(|_| {
                Error::invalid(format!(
                    "the call for `{}` names no tenant; use `app.tenant(name)`, the metadata key \
                     `{TENANT_ID}`, or a `tenant_resolver`",
                    call.type_name
                ))
            }),
        }
    }

    /// Every tenant, if there are only bounded contexts.
    #[cfg(feature = "personal")]
    pub(crate) fn only_contexts(&self) -> Option<Vec<Arc<Tenant>>> {
        let listed = self.contexts.listed.iter().filter_map(|name| self.named(name).ok());
        (!self.contexts.has_ordinary_tenants).then(|| listed.collect())
    }

    /// The tenants in which a subject means the same person as in `own`.
    #[cfg(feature = "personal")]
    pub(crate) fn sharing_people_with(&self, own: Arc<Tenant>) -> Vec<Arc<Tenant>> {
        let is_context = |tenant: &Arc<Tenant>| self.contexts.context_named(&tenant.name).is_some();
        match self.only_contexts().filter(|all| all.iter().any(|one| one.name == own.name)) {
            Some(all) => all,
            None if is_context(&own) => self.all().into_iter().filter(is_context).collect(),
            None => vec![own],
        }
    }

    pub(crate) fn admit(&self) -> Result<(), Error> {
        if self.is_closing.load(Ordering::Acquire) { Err(Error::shut_down()) } else { Ok(()) }
    }

    pub(crate) async fn shutdown(&self) -> Result<(), Error> {
        self.is_closing.store(true, Ordering::Release);
        let close = async || {
            let tenants = self.all();
            // A context may still be taking what another's handlers send, so no tenant closes
            // before all have stopped working. `unconstrained` lifts tokio's task budget, under
            // which each wake-up would poll every tenant's future again.
            join_all(tenants.iter().map(|tenant| unconstrained(tenant.stop_working()))).await;
            let closed = join_all(tenants.iter().map(|tenant| unconstrained(tenant.close()))).await;
            let (heartbeat, closing) = &self.heartbeat;
            closing.cancel();
            heartbeat.close();
            heartbeat.wait().await;
            self.stop.cancel();
            let shared = self.directory.close().await.and(self.layout.close().await);
            closed.into_iter().collect::<Result<(), _>>().and(shared)
        };
        self.closed.get_or_init(close).await.clone()
    }

    /// Stops the background tasks without waiting for them.
    pub(crate) fn abandon(&self) {
        self.is_closing.store(true, Ordering::Release);
        self.all().iter().for_each(|tenant| tenant.abandon());
        self.stop.cancel();
    }
}

pub(crate) fn unknown(name: &str) -> Error {
    let name: String = name.chars().take(2 * directory::NAME_BYTES).collect();
    let message = format!(
        "there is no tenant {name:?}; check its spelling and case, or create it with `create_tenant`"
    );
    Error::new(ErrorKind::NotFound, message)
}
