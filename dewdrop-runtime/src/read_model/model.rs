//! One read model type: its instances, and the way from a query to its answer.

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::definition::{Lifetime, ReadModelDefinition};
use super::instance::Instance;
use super::lock::ShardedLock;
use super::projection::{Projection, ProjectionSetup};
use super::running::Running;
use super::state::{ApplyError, ModelState, ModelType};
use super::streams::{Stream, union};
use crate::error::Error;
use crate::feed::Scan;
use crate::handler::{
    Host, MaybeAsync, QueryContext, QueryHandler, Services, Sources, StreamSpec, StreamType,
    TypedQueryHandler,
};
use crate::message::personal::IS_ENABLED;
use crate::message::{Position, downcast};
use crate::panics;
use crate::tasks::erased;

pub(crate) struct Model {
    model_type: Arc<ModelType>,
    lifetime: Lifetime,
    /// Whether the model follows one aggregate's stream, and so has an instance for each id.
    is_per_id: bool,
    /// Whether some stream is read only for queries: the model is per id, or a stream is not
    /// subscribed.
    reads_on_demand: bool,
    /// It is replaced once it may hold a copy of an erased value.
    permanent: ArcSwapOption<Running>,
    /// The instances that queries have built, each with its last use. The key is the aggregate id,
    /// or empty if the model is not per id.
    on_demand: Mutex<LruCache<String, (Arc<Running>, Instant)>>,
}

/// Why a read model in memory is not applying events.
#[cfg_attr(not(feature = "edge"), allow(dead_code, reason = "only the gateway reads it"))]
pub struct ModelFailure {
    /// The cause, which may quote an event.
    pub error: Error,
    /// Whether the model has stopped until the next start, and so is not retrying.
    pub is_stopped: bool,
}

impl Model {
    pub(crate) fn new(
        services: Arc<Services>,
        sources: Sources,
        definition: ReadModelDefinition,
    ) -> Arc<Self> {
        let streams = definition.streams;
        let is_per_id = StreamSpec::any_is(streams, None, StreamType::Aggregate);
        let lifetime = match definition.lifetime {
            _ if streams.iter().any(|stream| stream.is_backward) => Lifetime::OneQuery,
            Lifetime::Permanent if is_per_id => Lifetime::Kept,
            lifetime => lifetime,
        };
        let mut on_demand = LruCache::unbounded();
        on_demand.resize(
            NonZeroUsize::new(services.settings.model_instances).unwrap_or(NonZeroUsize::MIN),
        );
        Arc::new(Self {
            lifetime,
            is_per_id,
            reads_on_demand: is_per_id || streams.iter().any(|stream| !stream.is_subscribed),
            permanent: ArcSwapOption::empty(),
            on_demand: Mutex::new(on_demand),
            model_type: Arc::new(ModelType::new(services, sources, definition)),
        })
    }

    /// Whether only queries bring an instance up to date, so that each must ask the store for its
    /// head.
    fn may_be_stale(&self) -> bool {
        self.reads_on_demand || self.lifetime != Lifetime::Permanent
    }

    pub(crate) fn query_handlers(&self) -> &[QueryHandler] {
        &self.model_type.definition.query_handlers
    }

    /// Whether a `#[stream]` names this event type.
    pub(crate) fn follows_type(&self, name: &str) -> bool {
        StreamSpec::any_is(self.model_type.definition.streams, Some(name), StreamType::Event)
    }

    /// Builds every permanent model, and only then starts them, on one shared pass over the log.
    pub(crate) fn start_all(
        models: &[Arc<Self>],
        services: &Services,
        host: &Arc<dyn Host>,
    ) -> Result<(), Error> {
        let permanent = models.iter().filter(|model| model.lifetime == Lifetime::Permanent);
        let permanent = permanent
            .map(|model| Ok((model, model.streams("", None)?)))
            .collect::<Result<Vec<_>, Error>>()?;
        let is_eager = |streams: &[Stream]| streams.iter().any(|stream| stream.spec.is_subscribed);
        let eager = permanent.iter().filter(|(_, streams)| is_eager(streams));
        let scan = Scan::new(&services.feed, union(eager.flat_map(|(_, streams)| streams)));
        let mut projections = Vec::new();
        for (model, streams) in permanent {
            let scan = is_eager(&streams).then(|| Arc::clone(&scan));
            let (running, built) = model.build("", streams, Arc::clone(host), scan)?;
            model.permanent.store(Some(Arc::new(running)));
            projections.extend(built);
        }
        drop(scan);
        for projection in projections {
            services.followers.spawn(erased(projection.run()));
        }
        for model in models {
            if IS_ENABLED {
                services.follow(Arc::clone(model).follow_erasures(Arc::clone(host)));
            }
            if let Lifetime::WhileUsed(unused) = model.lifetime {
                services.follow(Arc::clone(model).drop_unused(unused));
            }
        }
        Ok(())
    }

    /// Waits for a live model to apply the acknowledged events. A model that is still replaying, or
    /// failing, is not waited for.
    pub(crate) async fn drain(&self, head_at_start: Position) -> Result<(), Error> {
        let services = &self.model_type.services;
        let is_live = self.model_type.definition.streams.iter().any(|stream| stream.is_subscribed);
        match self.permanent.load_full().as_deref() {
            Some(Running { instance, .. })
                if is_live
                    && (head_at_start == Position::START
                        || instance.has_reached(head_at_start)) =>
            {
                let position = services.feed.acknowledged();
                instance.read(position, services.settings.wait_timeout).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Waits until a permanent, subscribed model has applied each of its logs up to the feed's
    /// present head. Any other model is brought up to date by its queries.
    pub(crate) async fn caught_up(&self) -> Result<(), Error> {
        let ModelType { services, definition, .. } = &*self.model_type;
        let is_live = definition.streams.iter().any(|stream| stream.is_subscribed);
        let Some(running) = self.permanent.load_full().filter(|_| is_live) else { return Ok(()) };
        let heads: Vec<_> =
            running.logs(services).map(|(one, log)| (one, log.feed.head())).collect();
        for (instance, head) in heads {
            instance.read(head, services.settings.wait_timeout).await?;
        }
        Ok(())
    }

    #[cfg(feature = "edge")]
    pub(crate) fn rust_name(&self) -> &'static str {
        self.model_type.definition.rust_name
    }

    /// How far the model has read its tenant's log, if it follows that from start-up on.
    #[cfg(feature = "edge")]
    pub(crate) fn position(&self) -> Option<Position> {
        let running = self.permanent.load_full().filter(|_| !self.reads_on_demand)?;
        Some(running.instance.position())
    }

    /// How many instances queries have built and left in memory.
    #[cfg(feature = "edge")]
    pub(crate) fn instances(&self) -> usize {
        self.on_demand.lock().len()
    }

    /// The name of a permanent model, and its failure if it has one. Any other model gives `None`,
    /// since the next query replaces an instance that has stopped.
    pub(crate) fn health(&self) -> Option<(&'static str, Option<ModelFailure>)> {
        let ModelType { services, definition, .. } = &*self.model_type;
        let running = self.permanent.load_full()?;
        let failures = running.logs(services).filter_map(|(one, _)| one.failure()).map(|failure| {
            ModelFailure {
                is_stopped: matches!(failure, ApplyError::Final(_)),
                error: failure.error().clone(),
            }
        });
        let worst = failures.max_by_key(|failure| failure.is_stopped);
        // A shutdown stops every model, which is no failure of theirs.
        Some((definition.rust_name, worst.filter(|_| !services.stop.is_cancelled())))
    }

    /// Answers `query` from a state that has every acknowledged write, and the log up to `after`.
    pub(crate) async fn query<Q: Sync + 'static, A: 'static>(
        &self,
        handler: usize,
        query: &Q,
        context: &QueryContext,
        after: Position,
    ) -> Result<A, Error> {
        let services = &*self.model_type.services;
        let handler = &self.query_handlers()[handler];
        let typed = downcast::<TypedQueryHandler<Q, A>>(&*handler.typed)?;
        services.feed.check_after_outage().await?;
        let mut position = services.feed.acknowledged();
        if after > position || self.may_be_stale() {
            position = Box::pin(self.position_to_reach(position, after)).await?;
        }
        let host = &context.message.host;
        let id = || {
            typed.target.filter(|_| self.is_per_id).map(|target| target(query)).unwrap_or_default()
        };
        let permanent = self.permanent.load();
        let (built, rebuilt);
        let mut running = match &*permanent {
            Some(running) => running,
            None => {
                built = self.instance_for(id(), host, None)?;
                &built
            }
        };
        let _waiting = services.waits.begin(&running.instance.name)?;
        if !running.others.is_empty() || !running.instance.has_reached(position) {
            Box::pin(self.reach(running, position)).await?;
        }
        if running.has_read_keys() {
            running.refresh_keys(services).await?;
            // The new instance has begun after this query, so it needs no such check. A run of
            // erasures would otherwise keep the query from ever being answered.
            if running.has_erased() {
                rebuilt = match self.lifetime {
                    Lifetime::Permanent => self.replace_permanent(running, host)?,
                    _ => self.instance_for(id(), host, Some(running))?,
                };
                running = &rebuilt;
                Box::pin(self.reach(running, position)).await?;
            }
        }
        let instance = &running.instance;
        let guard = match instance.try_read(position) {
            Some(guard) => guard,
            None => Box::pin(instance.read(position, services.settings.wait_timeout)).await?,
        };
        let state = guard.get().ok_or_else(Error::mismatch::<ModelState>)?;
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        let name = handler.info.name;
        let call = match panics::catch(name, || (typed.answer)(&*state.model, query, context, &()))
            .flatten()?
        {
            MaybeAsync::Ready(answer) => return Ok(answer),
            MaybeAsync::Pending(call) => call,
        };
        Box::pin(services.run_handler(&instance.name, name, call)).await
    }

    /// Waits until the model has its own log up to `position`, and each other up to its head.
    async fn reach(&self, running: &Running, position: Position) -> Result<(), Error> {
        let patience = self.model_type.services.settings.wait_timeout;
        for (other, source) in &running.others {
            source.feed.check_after_outage().await?;
            let head = if self.may_be_stale() {
                source.feed.refresh_head().await?
            } else {
                source.feed.head()
            };
            if !other.has_reached(head) {
                other.read(head, patience).await?;
            }
        }
        if !running.instance.has_reached(position) {
            running.instance.read(position, patience).await?;
        }
        Ok(())
    }

    /// Returns once an answer that reflects the log up to `position` may be out of date.
    pub(crate) async fn changed_after(&self, position: Position) {
        let ModelType { services, sources, definition, .. } = &*self.model_type;
        match self.permanent.load_full() {
            // `position` says nothing about other contexts' logs, so such a model is polled.
            _ if definition.streams.iter().any(|stream| stream.source(sources).is_some()) => {
                tokio::time::sleep(services.settings.poll_interval).await;
            }
            Some(running) if !self.reads_on_demand => {
                // An instance that has been replaced has to stop, which also ends this wait.
                let instance = Arc::clone(&running.instance);
                drop(running);
                instance.changed_after(position).await
            }
            // Nothing but a query brings such a model up to date.
            _ => services.feed.wait_past(position).await,
        }
    }

    async fn position_to_reach(
        &self,
        acknowledged: Position,
        after: Position,
    ) -> Result<Position, Error> {
        let services = &self.model_type.services;
        services.feed.reach(after, services.settings.wait_timeout).await?;
        if self.may_be_stale() {
            return services.feed.refresh_head().await;
        }
        Ok(acknowledged.max(after))
    }

    /// The instance to answer from in place of `stale`, which may hold a copy of an erased value.
    fn replace_permanent(
        &self,
        stale: &Arc<Running>,
        host: &Arc<dyn Host>,
    ) -> Result<Arc<Running>, Error> {
        // A permanent model has no instances there, so the lock only keeps two from being built.
        let _one_at_a_time = self.on_demand.lock();
        if let Some(newer) = self.permanent.load_full().filter(|now| !Arc::ptr_eq(now, stale)) {
            return Ok(newer);
        }
        let running = self.start("", host)?;
        self.permanent.store(Some(Arc::clone(&running)));
        Ok(running)
    }

    fn start(&self, id: &str, host: &Arc<dyn Host>) -> Result<Arc<Running>, Error> {
        let (running, projections) =
            self.build(id, self.streams(id, None)?, host.detached(), None)?;
        for projection in projections {
            self.model_type.services.followers.spawn(erased(projection.run()));
        }
        Ok(Arc::new(running))
    }

    /// After each erasure, drops or replaces the instances that may hold a copy, with no query to
    /// prompt it.
    async fn follow_erasures(self: Arc<Self>, host: Arc<dyn Host>) {
        let ModelType { services, sources, definition, .. } = &*self.model_type;
        let keyrings: Vec<_> =
            [services].into_iter().chain(sources.values()).map(|log| &log.keyring).collect();
        let mut seen: Vec<_> = keyrings.iter().map(|keyring| keyring.erasures()).collect();
        loop {
            let waits =
                keyrings.iter().zip(&seen).map(|(one, &seen)| Box::pin(one.wait_for_erasure(seen)));
            futures_util::future::select_all(waits.collect::<Vec<_>>()).await;
            seen = keyrings.iter().map(|keyring| keyring.erasures()).collect();
            self.drop_stale_instances();
            let Some(stale) = self.permanent.load_full().filter(|running| running.has_erased())
            else {
                continue;
            };
            // A build is seen to its end, or a run of erasures would start one each.
            let rebuilt = async {
                self.replace_permanent(&{ stale }, &host)?;
                self.caught_up().await
            };
            if let Err(error) = rebuilt.await {
                tracing::warn!(model = definition.rust_name, %error, "a read model is not rebuilt after an erasure");
            }
        }
    }

    fn drop_stale_instances(&self) {
        let mut instances = self.on_demand.lock();
        let stale = instances.iter().filter(|(_, (running, _))| running.has_erased());
        let ids: Vec<_> = stale.map(|(id, _)| id.clone()).collect();
        let dropped: Vec<_> = ids.iter().map(|id| instances.pop(id)).collect();
        // A user's `Drop` must not run under the lock.
        drop(instances);
        drop(dropped);
    }

    fn instance_for(
        &self,
        id: String,
        host: &Arc<dyn Host>,
        stale: Option<&Arc<Running>>,
    ) -> Result<Arc<Running>, Error> {
        let mut instances = self.on_demand.lock();
        if let Some((running, used)) = instances.get_mut(&id)
            && !running.instance.is_broken()
            && stale.is_none_or(|stale| !Arc::ptr_eq(stale, running))
            && !matches!(self.lifetime, Lifetime::WhileUsed(unused) if used.elapsed() >= unused)
        {
            *used = Instant::now();
            return Ok(Arc::clone(running));
        }
        let running = self.start(&id, host)?;
        if self.lifetime != Lifetime::OneQuery {
            let replaced = instances.push(id, (Arc::clone(&running), Instant::now()));
            // A user's `Drop` must not run under the lock.
            drop(instances);
            drop(replaced);
        }
        Ok(running)
    }

    /// The model's streams in the log of `context`, where `None` is the model's own log.
    fn streams(&self, id: &str, context: Option<&str>) -> Result<Vec<Stream>, Error> {
        let ModelType { services, sources, definition, .. } = &*self.model_type;
        let source = context.and_then(|context| sources.get(context)).unwrap_or(services);
        let is_in_log = |spec: &&StreamSpec| spec.source(sources).map(|(name, _)| name) == context;
        let specs = definition.streams.iter().filter(is_in_log);
        let streams: Result<_, _> = specs.map(|&spec| Stream::new(spec, source, id)).collect();
        streams.map_err(|problem| {
            Error::invalid(format!("cannot query `{}`: {problem}", definition.rust_name))
        })
    }

    fn build(
        &self,
        id: &str,
        streams: Vec<Stream>,
        host: Arc<dyn Host>,
        scan: Option<Arc<Scan>>,
    ) -> Result<(Running, Vec<Projection>), Error> {
        static SHARDS: LazyLock<usize> = LazyLock::new(|| {
            std::thread::available_parallelism().map_or(1, NonZeroUsize::get).clamp(4, 16)
        });
        let ModelType { services, sources, definition, .. } = &*self.model_type;
        let name = definition.rust_name;
        let state = ModelState { model: panics::catch(name, definition.new)?, failure: None };
        let shards = if self.lifetime == Lifetime::Permanent { *SHARDS } else { 1 };
        let name = if id.is_empty() { format!("`{name}`") } else { format!("`{name}` of {id:?}") };
        let name = Arc::<str>::from(name);
        let state = Arc::new(ShardedLock::new(state, shards));
        let stop = services.stop.child_token();
        let caches = self.model_type.new_caches();
        // Updating every id's instance on every event would cost more than it saves.
        let is_live = !self.is_per_id && self.lifetime != Lifetime::OneQuery;
        let mut projections = Vec::new();
        let mut follow = |source: &Arc<Services>, streams, scan| {
            let instance = Arc::new(Instance::new(Arc::clone(&name), Arc::clone(&state)));
            let host = Arc::clone(&host);
            let source = Arc::clone(source);
            let caches = Arc::clone(&caches);
            let setup = ProjectionSetup { host, source, caches, stop: stop.clone(), scan, is_live };
            let model_type = Arc::clone(&self.model_type);
            projections.push(Projection::new(model_type, Arc::clone(&instance), streams, setup));
            instance
        };
        let instance = follow(services, streams, scan);
        let mut others = Vec::new();
        for (context, source) in sources {
            let streams = self.streams(id, Some(context))?;
            if !streams.is_empty() {
                others.push((follow(source, streams, None), Arc::clone(source)));
            }
        }
        Ok((Running { instance, others, _stop: stop.drop_guard() }, projections))
    }

    async fn drop_unused(self: Arc<Self>, unused: Duration) {
        loop {
            let (expired, idle_for) = {
                let mut instances = self.on_demand.lock();
                let idle_for =
                    instances.peek_lru().map_or(Duration::ZERO, |(_, (_, used))| used.elapsed());
                ((idle_for >= unused).then(|| instances.pop_lru()).flatten(), idle_for)
            };
            if expired.is_none() {
                tokio::time::sleep(unused.saturating_sub(idle_for)).await;
            }
        }
    }
}
