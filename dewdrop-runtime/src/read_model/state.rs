//! A read model's dispatch tables, and how one event is applied to its state.

use std::sync::Arc;

use super::cache::{CachePlace, Projector};
use super::definition::{CacheAccess, ReadModelDefinition};
use super::routing::Handlers;
use crate::error::Error;
use crate::handler::{
    Delivery, EventHandler, MaybeAsync, MessageContext, MessageKind, Services, Sources, Subject,
};
use crate::message::{AnyEvent, ByKind, Catalog, Erased};
use crate::panics;

/// The user's model, as queries read it under the lock.
pub(super) struct ModelState {
    pub model: Box<Erased>,
    /// Set while an event is applied only in part.
    pub failure: Option<Error>,
}

/// Why a model stopped applying events.
#[derive(Clone)]
pub(super) enum ApplyError {
    /// The store or a handler failed, and the same step is tried again.
    Transient(Error),
    /// A panic may have left the state half changed, or the event can never be read.
    Final(Error),
}

impl ApplyError {
    pub(super) fn error(&self) -> &Error {
        let (Self::Transient(error) | Self::Final(error)) = self;
        error
    }

    pub(super) fn map(self, change: impl FnOnce(Error) -> Error) -> Self {
        match self {
            Self::Transient(error) => Self::Transient(change(error)),
            Self::Final(error) => Self::Final(change(error)),
        }
    }
}

impl std::fmt::Display for ApplyError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.error().fmt(f)
    }
}

/// What every instance of one model shares.
pub(super) struct ModelType {
    pub services: Arc<Services>,
    pub sources: Sources,
    pub definition: ReadModelDefinition,
    handlers: ModelHandlers,
}

/// A read model's event handlers, by event type.
pub(crate) struct ModelHandlers {
    /// Those of each cache field.
    pub caches: Vec<Arc<Handlers>>,
    /// The model's own, in the order in which they run.
    pub own: ByKind<Vec<EventHandler>>,
    /// The event types that any handler takes.
    handled: ByKind<()>,
}

impl ModelHandlers {
    /// Takes the handlers out of `definition`.
    pub(crate) fn take(definition: &mut ReadModelDefinition, catalog: &Catalog) -> Self {
        let of_caches = definition.caches.iter_mut().map(|one| std::mem::take(&mut one.handlers));
        let caches: Vec<_> = of_caches.map(|one| Arc::new(Handlers::new(one, catalog))).collect();
        definition.event_handlers.sort_by_key(|handler| handler.priority);
        let own = std::mem::take(&mut definition.event_handlers);
        let own = ByKind::group(own, catalog, |handler| handler.event.id);
        let mut handled = ByKind::default();
        for kind in caches.iter().flat_map(|cache| cache.by_kind.kinds()).chain(own.kinds()) {
            *handled.entry(kind) = Some(());
        }
        Self { caches, own, handled }
    }

    pub(crate) fn handles(&self, event: &AnyEvent) -> bool {
        self.handled.get(event.kind()).is_some()
    }
}

impl ModelType {
    pub(super) fn new(
        services: Arc<Services>,
        sources: Sources,
        mut definition: ReadModelDefinition,
    ) -> Self {
        let handlers = ModelHandlers::take(&mut definition, &services.catalog);
        Self { services, sources, definition, handlers }
    }

    pub(super) fn new_caches(&self) -> Caches {
        let has_own_handlers = self.handlers.own.kinds().next().is_some();
        let caches = self.definition.caches.iter().zip(&self.handlers.caches);
        let caches = caches.filter_map(|(cache, handlers)| {
            let CachePlace::Memory(projector) = cache.field_type.place else { return None };
            Some((cache.access, projector(Arc::clone(handlers), has_own_handlers)))
        });
        Arc::new(parking_lot::Mutex::new(caches.collect()))
    }

    pub(super) fn handles(&self, event: &AnyEvent) -> bool {
        self.handlers.handles(event)
    }
}

/// One instance's cache projectors, with their join indexes. The projections of all its logs share
/// them.
pub(super) type Caches = Arc<parking_lot::Mutex<Vec<(CacheAccess, Box<dyn Projector>)>>>;

/// Applies events to one instance.
pub(super) struct Applier {
    model_type: Arc<ModelType>,
    actor: Arc<str>,
    caches: Caches,
    /// How many steps of the current event are done: the caches, then each of the model's own
    /// handlers. A retry goes on from there, so that nothing is applied twice.
    steps_done: usize,
}

impl Applier {
    pub(super) fn new(model_type: Arc<ModelType>, actor: Arc<str>, caches: Caches) -> Self {
        Self { model_type, actor, caches, steps_done: 0 }
    }

    /// Applies one event. Returns whether anything `async` ran, which may have taken long.
    pub(super) async fn apply(
        &mut self,
        model: &mut Erased,
        delivery: Delivery<'_>,
    ) -> Result<bool, ApplyError> {
        let payload = delivery.event.value().map_err(ApplyError::Final)?;
        let outcome = if self.model_type.services.interceptors.is_empty() {
            self.run_handlers(model, delivery).await
        } else {
            Box::pin(self.run_intercepted(model, payload, delivery)).await.map(|_| true)
        };
        outcome.map_err(|failure| {
            failure.map(|error| error.during(format_args!("cannot apply the {}", delivery.event)))
        })
    }

    async fn run_intercepted(
        &mut self,
        model: &mut Erased,
        payload: &Erased,
        delivery: Delivery<'_>,
    ) -> Result<bool, ApplyError> {
        let services = Arc::clone(&self.model_type.services);
        let actor = Arc::clone(&self.actor);
        let name = delivery.event.kind().map_or("", |kind| services.catalog.event_type(kind).name);
        let handler = |context: MessageContext| async move {
            let delivery = Delivery { added_metadata: Some(&context.metadata), ..delivery };
            self.run_handlers(model, delivery).await
        };
        let subject = Subject { kind: MessageKind::Event, name, payload };
        let wrapped = services.interceptors.wrap(subject, delivery.context().message, handler);
        services.waits.run_as(&actor, wrapped).await.map_err(ApplyError::Transient)?
    }

    async fn run_handlers(
        &mut self,
        model: &mut Erased,
        delivery: Delivery<'_>,
    ) -> Result<bool, ApplyError> {
        let model_type = &*self.model_type;
        if self.steps_done == 0 {
            let apply = || {
                let mut caches = self.caches.lock();
                caches
                    .iter_mut()
                    .try_for_each(|(access, cache)| cache.apply(access(model)?, delivery))
            };
            panics::catch(model_type.definition.rust_name, apply)
                .flatten()
                .map_err(ApplyError::Final)?;
            self.steps_done = 1;
        }
        let mut has_awaited = false;
        let handlers = model_type.handlers.own.get(delivery.event.kind());
        for handler in handlers.into_iter().flatten().skip(self.steps_done - 1) {
            let name = handler.info.name;
            let failed =
                |error: Error| ApplyError::Transient(error.during(format_args!("`{name}` failed")));
            let state = &mut *model;
            let step = panics::catch(name, move || (handler.call)(state, delivery))
                .map_err(ApplyError::Final)?;
            if let MaybeAsync::Pending(call) = step.map_err(failed)? {
                has_awaited = true;
                let call =
                    model_type.services.waits.run_as(&self.actor, panics::catch_async(name, call));
                call.await.map_err(ApplyError::Final)?.map_err(failed)?;
            }
            self.steps_done += 1;
        }
        self.steps_done = 0;
        Ok(has_awaited)
    }
}
