//! The handle through which an engine is shared.

use std::any::TypeId;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::Engine;
use crate::error::Error;
use crate::handler::{Host, MessageContext, Services};
use crate::message::{Cause, Erased, Metadata};
use crate::work::{Effect, Rejection};

/// A reference to an engine. Each clone of a `Dewdrop` has its own handle, so that calls on
/// different threads do not contend for one reference count.
#[derive(Clone)]
#[repr(align(128))]
pub(crate) struct Handle {
    pub engine: Arc<Engine>,
    /// `None` in the handles of the application's own tasks, which must not keep it running.
    _owner: Option<Arc<EngineOwner>>,
}

/// Makes the `Dewdrop` that a handler injects, if that is the type asked for. `api/` passes this
/// in, since an engine does not know the public handle.
pub(crate) type ProvideApp = fn(&Handle, TypeId) -> Option<Arc<Erased>>;

/// Stops the engine when the last owning handle is dropped.
struct EngineOwner(Arc<Engine>);

impl Drop for EngineOwner {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

impl Handle {
    pub(crate) fn around(engine: Arc<Engine>) -> Arc<Self> {
        Arc::new(Self { engine, _owner: None })
    }

    /// A handle that stops the engine when its last clone is dropped.
    pub(super) fn owning(engine: Arc<Engine>) -> Arc<Self> {
        Arc::new(Self { _owner: Some(Arc::new(EngineOwner(Arc::clone(&engine)))), engine })
    }

    /// The context of a call that is made now.
    pub(crate) fn context(
        self: &Arc<Self>,
        cause: Option<&Cause>,
        metadata: Metadata,
    ) -> MessageContext {
        MessageContext::of_call(Arc::clone(self) as _, cause, metadata)
    }

    pub(crate) fn without_owner(&self) -> Arc<Self> {
        Self::around(Arc::clone(&self.engine))
    }
}

impl Host for Handle {
    fn services(&self) -> &Arc<Services> {
        &self.engine.services
    }

    fn deliver(
        self: Arc<Self>,
        effect: &Effect,
    ) -> BoxFuture<'_, Result<Option<Rejection>, Error>> {
        Box::pin(super::effects::deliver(self, effect))
    }

    fn provided(&self, value: TypeId) -> Option<Arc<Erased>> {
        (self.engine.provide_app)(self, value).or_else(|| self.engine.provided.get(&value).cloned())
    }

    fn detached(&self) -> Arc<dyn Host> {
        self.without_owner()
    }
}
