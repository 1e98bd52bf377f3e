//! Tenants: each has an engine of its own, on a store or a stream prefix of its own.
//!
//! Invariant: no two tenants get the same store URL and stream prefix, and the store of a known
//! tenant is never created afresh, so lost data cannot pass for an empty tenant.
//!
//! The [`directory`] is the stored list, and the [`set`] is what this node serves of it. [`stores`]
//! opens a tenant's store, and the [`scheduler`] makes a tenant active while it has work and a
//! permit is free.

pub(crate) mod addressed;
mod directory;
mod layout;
pub(crate) mod listing;
mod membership;
mod routes;
mod scheduler;
pub(crate) mod set;
mod stores;

use std::any::{Any, TypeId};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::routes::ContextContents;
use self::set::{Tenants, unknown};
use crate::engine::Engine;
use crate::engine::config::EngineConfig;
use crate::engine::handle::Handle;
use crate::engine::router::ContextRouter;
use crate::engine::stores::Storage;
use crate::error::Error;
use crate::handler::Sources;
use crate::work::SentCommand;

pub(crate) struct Tenant {
    pub name: Arc<str>,
    pub(crate) config: Arc<EngineConfig>,
    pub(crate) tenants: Weak<Tenants>,
    /// Opened separately from the engine, since two contexts may each follow the other's log.
    storage: OnceCell<Storage>,
    /// `None` if the tenant was closed before it was ever opened.
    handle: OnceCell<Option<Arc<Handle>>>,
    /// Ends the tenant's scheduler task, and keeps the tenant from being opened.
    pub(crate) closing: CancellationToken,
    pub(crate) is_active: AtomicBool,
    pub(crate) last_used: Mutex<Instant>,
    /// Tells the scheduler that a call has come while the tenant is idle.
    pub(crate) wanted: Notify,
    /// Each open subscription holds a clone, so the reference count shows whether there are any.
    pub listeners: Arc<()>,
}

impl Tenant {
    pub(crate) fn start(tenants: &Arc<Tenants>, name: &str) -> Arc<Self> {
        let tenant = Arc::new(Self {
            name: name.into(),
            config: Arc::clone(&tenants.config),
            tenants: Arc::downgrade(tenants),
            storage: OnceCell::new(),
            handle: OnceCell::new(),
            closing: tenants.stop.child_token(),
            is_active: false.into(),
            last_used: Mutex::new(Instant::now()),
            wanted: Notify::new(),
            listeners: Arc::new(()),
        });
        tokio::spawn(
            tenant.closing.clone().run_until_cancelled_owned(Arc::clone(&tenant).schedule()),
        );
        tenant
    }

    /// The tenant that an engine runs for; `None` in an application with no tenants.
    pub(crate) fn of(engine: &Engine) -> Option<Arc<Self>> {
        (engine.router()? as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    pub(crate) fn tenants(&self) -> Result<Arc<Tenants>, Error> {
        self.tenants.upgrade().ok_or_else(Error::shut_down)
    }

    /// The error for a closed tenant: the application has shut down, or else the tenant is deleted.
    fn gone(&self) -> Error {
        let admitted = self.tenants().and_then(|tenants| tenants.admit());
        admitted.err().unwrap_or_else(|| unknown(&self.name))
    }

    pub(crate) fn is_active(&self) -> bool {
        self.is_active.load(Ordering::Acquire)
    }

    pub(crate) fn opened(&self) -> Option<&Arc<Handle>> {
        self.handle.get()?.as_ref()
    }

    /// Opens the tenant's engine if need be, without making it active.
    pub(crate) async fn open(self: &Arc<Self>) -> Result<Arc<Handle>, Error> {
        let open = async || {
            if self.closing.is_cancelled() {
                return Ok(None);
            }
            let failed =
                |error: Error| error.during(format_args!("cannot open the tenant {:?}", self.name));
            self.open_engine().boxed().await.map(Some).map_err(failed)
        };
        let handle = self.handle.get_or_try_init(open).await?.as_ref();
        handle.filter(|handle| !handle.engine.is_closed()).cloned().ok_or_else(|| self.gone())
    }

    /// Opens the tenant's engine for a call, and asks the scheduler to make it active.
    pub(crate) async fn enter(self: Arc<Self>) -> Result<Arc<Handle>, Error> {
        let handle = self.open().await?;
        handle.engine.check_intact()?;
        *self.last_used.lock() = Instant::now();
        if !self.is_active.load(Ordering::Acquire) {
            self.wanted.notify_one();
            // An idle engine does not poll, so its feed may not know of other nodes' events.
            let feed = &handle.engine.services.feed;
            feed.acknowledge(feed.refresh_head().await?);
        }
        Ok(handle)
    }

    async fn open_engine(self: &Arc<Self>) -> Result<Arc<Handle>, Error> {
        let tenants = self.tenants()?;
        let storage = self.storage(&tenants).await?.clone();
        let registry = self.config.registry(tenants.contexts.context_named(&self.name))?;
        let followed = registry.followed_contexts().filter(|name| **name != *self.name);
        let mut sources = Sources::new();
        for name in followed.collect::<Vec<_>>() {
            sources
                .insert(name, Arc::clone(&tenants.named(name)?.storage(&tenants).await?.services));
        }
        Engine::open(&self.config, registry, storage, sources, Some(Arc::downgrade(self) as _))
            .await
    }

    /// The context that takes a message from one of this tenant's handlers, or `None` if the
    /// message stays in this tenant.
    pub(crate) fn route_for(
        &self,
        message: TypeId,
        name: &str,
    ) -> Result<Option<Arc<Self>>, Error> {
        self.route(name, |contents| contents.has(message))
    }

    fn route(
        &self,
        name: &str,
        takes: impl Fn(&ContextContents) -> bool,
    ) -> Result<Option<Arc<Self>>, Error> {
        let tenants = self.tenants()?;
        let context = tenants.contexts.route(&self.name, name, takes)?;
        context.map(|context| tenants.named(context)).transpose()
    }

    pub(crate) fn processors(&self) -> Vec<String> {
        let names =
            |tenants: Arc<Tenants>| Some(tenants.contexts.of(&self.name)?.processors.clone());
        self.tenants.upgrade().and_then(names).unwrap_or_default()
    }

    /// Gives the tenant's processors one `handler_timeout` to finish their work before a deletion.
    pub(crate) async fn drain(self: &Arc<Self>) {
        let work = async {
            let handle = Arc::clone(self).enter().await?;
            let host = Arc::clone(&handle) as _;
            let services = &handle.engine.services;
            for runner in handle.engine.runners() {
                let now = services.settings.clock.micros();
                if let Err(error) = runner.catch_up(&host, runner.source.feed.head(), now).await {
                    tracing::warn!(tenant = &*self.name, %error, "work is left in a deleted tenant");
                }
            }
            Ok::<_, Error>(())
        };
        let outcome = tokio::time::timeout(self.config.settings.handler_timeout, work).await;
        if !matches!(outcome, Ok(Ok(()))) {
            tracing::warn!(tenant = &*self.name, "a tenant is deleted before its work is done");
        }
    }

    /// Waits for an opening that is under way, prevents any other, and gives the engine if it is
    /// open.
    async fn stop_opening(&self) -> Option<&Arc<Handle>> {
        self.closing.cancel();
        self.handle.get_or_init(async || None).await.as_ref()
    }

    pub(crate) async fn stop_working(&self) {
        if let Some(handle) = self.stop_opening().await {
            handle.engine.stop_working().await;
        }
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        match (self.stop_opening().await, self.storage.get()) {
            (Some(handle), _) => handle.engine.shutdown().await,
            (None, Some(storage)) => storage.stores.close().await,
            (None, None) => Ok(()),
        }
    }

    pub(crate) fn abandon(&self) {
        self.opened().inspect(|handle| handle.engine.abandon());
    }
}

#[async_trait]
impl ContextRouter for Tenant {
    async fn engine_for(&self, sent: &SentCommand) -> Result<Option<Arc<Handle>>, Error> {
        // A command is still found after its module has moved, but an exact match comes first.
        let has = |contents: &ContextContents, is_exact: bool| {
            let mut named = contents.commands.iter().filter(|command| command.name == sent.name);
            named.any(|command| !is_exact || command.module == sent.module)
        };
        let is_here =
            self.tenants()?.contexts.of(&self.name).is_some_and(|contents| has(contents, true));
        let context = match self.route(&sent.name, |contents| has(contents, true))? {
            None if !is_here => self.route(&sent.name, |contents| has(contents, false))?,
            found => found,
        };
        let Some(context) = context else { return Ok(None) };
        context.enter().await.map(Some)
    }
}
