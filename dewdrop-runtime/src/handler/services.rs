//! What the mechanisms of one engine share.

use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::call::MaybeAsync;
use super::intercept::Interceptors;
use super::observer::Observer;
use super::waits::Waits;
use crate::config::Settings;
use crate::config::settings::DEFAULT_TENANT;
use crate::error::{Error, ErrorKind};
use crate::feed::Feed;
use crate::keyring::Keyring;
use crate::message::catalog::Kind;
use crate::message::{AnyEvent, ByKind, Catalog, Naming};
use crate::panics;
use crate::store::keys::KeyFinder;
use crate::store::tags::{TagIndex, Tags};
use crate::store::{
    Append, Appended, KeyLookup, KeyRecord, Probe, RecordedEvent, Session, SlotChange, Store,
    StoreError, category_of,
};
use crate::tasks::erased;
use crate::work::follow_up::{self, SharedGuard};
use crate::work::{Effect, Timers};

/// The other contexts whose logs a tenant follows, by name.
pub(crate) type Sources = std::collections::BTreeMap<&'static str, Arc<Services>>;

/// The read models that run inside an append's transaction.
#[async_trait]
pub(crate) trait Inline: Send + Sync {
    /// Whether an inline model reads events of this type in this stream.
    fn follows(&self, stream: &str, event_type: &str) -> bool;
    /// Stores the events and applies them to the inline models, in one transaction, which is
    /// `begun` if that is given.
    async fn append(
        &self,
        append: Arc<Append>,
        begun: Option<Box<dyn Session>>,
    ) -> Result<Appended, StoreError>;
}

pub(crate) struct Services {
    /// `None` in an application with no tenants.
    pub tenant: Option<Arc<str>>,
    pub store: Arc<dyn Store>,
    pub keyring: Arc<Keyring>,
    pub key_finder: KeyFinder,
    pub probe: Arc<Probe>,
    pub catalog: Arc<Catalog>,
    pub naming: Naming,
    pub settings: Settings,
    pub feed: Arc<Feed>,
    pub interceptors: Arc<Interceptors>,
    pub observer: Arc<dyn Observer>,
    pub waits: Waits,
    /// Tasks that write. They end by themselves, and shutdown waits for them first.
    pub writers: TaskTracker,
    /// Tasks that follow the log, until `stop`.
    pub followers: TaskTracker,
    pub stop: CancellationToken,
    /// Follow-ups and scheduled messages.
    pub outbox: Arc<Timers>,
    pub shared_guard: SharedGuard,
    /// Set if there are inline read models.
    pub inline: OnceLock<Weak<dyn Inline>>,
    /// The index of each event type. Set if the program writes tags or has decisions.
    pub tag_indexes: OnceLock<ByKind<Arc<TagIndex>>>,
    /// The categories of the aggregates that have a `java_class`.
    pub java_categories: Vec<String>,
    /// This node's name in leases.
    pub node_id: String,
}

impl Services {
    pub(crate) fn tenant_name(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    /// The durable record of an idempotency key.
    pub(crate) async fn find_key(&self, lookup: KeyLookup) -> Result<Option<KeyRecord>, Error> {
        let is_shared = self.shares_with_java(&lookup.stream);
        self.key_finder.find_durable(&*self.store, &KeyLookup { is_shared, ..lookup }).await
    }

    /// Stored events, with this program's types and the keys of their personal values.
    pub(crate) async fn readable(
        &self,
        events: impl IntoIterator<Item = RecordedEvent>,
    ) -> Result<Vec<AnyEvent>, Error> {
        let events: Vec<_> =
            events.into_iter().map(|one| AnyEvent::read(one, &self.catalog)).collect();
        self.keyring.attach(&events).await.map(|()| events)
    }

    /// For events whose tags have just been stored. An erasure may have removed their subjects' other
    /// tags while these were on their way.
    pub(crate) async fn remove_erased_tags(&self, events: &[AnyEvent]) {
        if !self.keyring.is_in_use() {
            return;
        }
        let is_tagged = |event: &&AnyEvent| {
            self.tag_index(event.kind()).is_some_and(|index| index.personal.is_some())
        };
        let keys: Vec<_> =
            events.iter().filter(is_tagged).flat_map(|event| event.keys().as_slice()).collect();
        if keys.is_empty() {
            return;
        }
        let remove = async {
            self.keyring.refresh().await?;
            let erased: Vec<_> =
                keys.iter().filter(|key| key.is_erased()).map(|key| key.id).collect();
            Ok::<_, Error>(self.keyring.remove_tags(&erased).await?)
        };
        if let Err(error) = Box::pin(remove).await {
            tracing::warn!(%error, "if a subject has just been erased, the hash of a tag may be left");
        }
    }

    pub(crate) fn tags(&self) -> Result<&dyn Tags, StoreError> {
        self.store.tags().ok_or_else(|| StoreError::Failed("the store has no tags".to_owned()))
    }

    pub(crate) fn tag_index(&self, kind: Option<Kind>) -> Option<&Arc<TagIndex>> {
        self.tag_indexes.get()?.get(kind)
    }

    /// The slot in which an append to a transactional store brings its follow-ups, and a key that can
    /// show that the append was stored.
    pub(crate) async fn follow_up_slot(
        &self,
        stream: &str,
        revision: Option<u64>,
        effects: Vec<Effect>,
    ) -> Result<(SlotChange, KeyRecord), StoreError> {
        let now = self.settings.clock.micros();
        let failed =
            |error: Error| StoreError::Failed(format!("nothing was stored in {stream:?}: {error}"));
        let (mut timer, key) =
            follow_up::prepare(&self.outbox, now, self.feed.head(), stream, revision, effects);
        let guard = self.shared_guard.get(&*self.store, now).await;
        timer.guard = Some(guard.map_err(|error| failed(error.into()))?);
        Ok((self.outbox.slots.writing(timer.key(), None, &timer).map_err(failed)?, key))
    }

    pub(crate) fn shares_with_java(&self, stream: &str) -> bool {
        self.java_categories.iter().any(|category| category == category_of(stream))
    }

    /// Spawns `task`, which runs until it ends or the engine stops.
    pub(crate) fn follow(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.followers.spawn(self.stop.clone().run_until_cancelled_owned(erased(task)));
    }

    /// Calls one of `actor`'s handlers, synchronous or `async`, and turns a panic into an error.
    pub(crate) async fn call_handler<'a, T>(
        &self,
        actor: &Arc<str>,
        name: &str,
        start: impl FnOnce() -> Result<MaybeAsync<'a, T>, Error>,
    ) -> Result<T, Error> {
        match panics::catch(name, start)?? {
            MaybeAsync::Ready(result) => Ok(result),
            MaybeAsync::Pending(call) => self.run_handler(actor, name, call).await,
        }
    }

    /// Runs one of `actor`'s `async` handlers, and turns a timeout or a panic into an error.
    pub(crate) async fn run_handler<T>(
        &self,
        actor: &Arc<str>,
        name: &str,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let limit = self.settings.handler_timeout;
        let outcome =
            tokio::time::timeout(limit, self.waits.run_as(actor, panics::catch_async(name, call)))
                .await;
        outcome.map_err(|_| {
            let message = format!(
                "`{name}` was stopped after {limit:?} on {actor:?}; look for a call that hangs or waits for this \
                 handler, or raise `.handler_timeout(..)`"
            );
            Error::new(ErrorKind::TimedOut, message)
        })??
    }
}
