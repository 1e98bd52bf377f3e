//! Configures and starts an application.

use std::any::TypeId;
use std::env::VarError;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::dewdrop::Dewdrop;
use super::discovery::{Selection, check_needs};
use super::node::Node;
use super::registry::Component;
use crate::error::Error;
use crate::feed::Feed;
use crate::handler::intercept::{Interceptor, Interceptors};
use crate::handler::waits::Waits;
use crate::message::Erased;
use crate::message::catalog::Catalog;
use crate::message::codec::Codec;
use crate::message::metadata::is_reserved;
use crate::message::naming::Naming;
use crate::services::Services;
use crate::settings::Settings;
use crate::store::{self, IntoStore, StoreSource};

const STORE_VARIABLE: &str = "DEWDROP_STORE";
const DEFAULT_STORE: &str = "sqlite://dewdrop.db";

/// Configures an application. [`Dewdrop::builder`] makes one.
#[derive(Default)]
#[must_use = "call `.start().await` to run the application"]
pub struct Builder {
    store: Option<StoreSource>,
    selection: Selection,
    provided: HashMap<TypeId, Arc<Erased>>,
    prefix: String,
    catalog: Catalog,
    interceptors: Interceptors,
    pub(super) settings: Settings,
}

impl Builder {
    /// The store: a URL or a [`store::Store`] value.
    ///
    /// The default is the URL in `DEWDROP_STORE`, or else `sqlite://dewdrop.db`.
    pub fn store(mut self, store: impl IntoStore) -> Self {
        self.store = Some(store.into_source());
        self
    }

    /// A value for handlers that take `Inject<T>`. It replaces an earlier one of the same type.
    pub fn provide<T: Send + Sync + 'static>(mut self, value: T) -> Self {
        self.provided.insert(TypeId::of::<T>(), Arc::new(value));
        self
    }

    /// Includes the components under a module path, such as `"bank"` or `"bank::accounts"`.
    /// With no scan, every linked component is included.
    pub fn scan(mut self, module_prefix: impl Into<String>) -> Self {
        self.selection.scanned.push(module_prefix.into());
        self
    }

    /// Leaves out the components under a module path.
    pub fn exclude(mut self, module_prefix: impl Into<String>) -> Self {
        self.selection.excluded.push(module_prefix.into());
        self
    }

    /// Includes `C`, whatever the scan says. Naming it also makes sure that its crate is linked.
    pub fn register<C: Component>(mut self) -> Self {
        self.selection.registered.push(TypeId::of::<C>());
        self
    }

    /// Names streams `prefix.Account-<id>`, so that applications can share a store.
    /// The prefix is lower-cased, and holds letters, digits, `_` and `.`.
    pub fn stream_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Wraps every command, query and event delivery. The first one added is the outermost.
    pub fn intercept(mut self, interceptor: impl Interceptor) -> Self {
        self.interceptors.add(interceptor);
        self
    }

    /// Copies these metadata keys from each message to the messages that it causes.
    pub fn correlate(mut self, keys: impl IntoIterator<Item: Into<String>>) -> Self {
        self.settings.correlated_keys.extend(keys.into_iter().map(Into::into));
        self
    }

    /// Writes event payloads with `codec`, and reads those that it wrote. JSON is always readable.
    pub fn codec(mut self, codec: impl Codec) -> Self {
        self = self.read_codec(codec);
        self.catalog.writer = self.catalog.readers.last().cloned();
        self
    }

    /// Reads the events that `codec` once wrote, without writing new ones with it.
    pub fn read_codec(mut self, codec: impl Codec) -> Self {
        self.catalog.readers.push(Arc::new(codec));
        self
    }

    /// How many idle aggregates of each type stay in memory. The default is 10,000.
    pub fn aggregate_cache(mut self, aggregates: usize) -> Self {
        self.settings.aggregate_cache = aggregates;
        self
    }

    /// How many commands queue for one aggregate before callers wait for room. The default is 1,024.
    pub fn command_queue(mut self, commands: usize) -> Self {
        self.settings.command_queue = commands;
        self
    }

    /// How many instances a read model with `stream_type = Aggregate` keeps. The default is 1,000.
    pub fn model_instances(mut self, instances: usize) -> Self {
        self.settings.model_instances = instances;
        self
    }

    /// How often the store is asked for other nodes' events, should its notifications be missing.
    /// The default is 200 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.settings.poll_interval = interval;
        self
    }

    /// How long a query waits for a read model that makes no progress. The default is 10 s.
    pub fn wait_timeout(mut self, timeout: Duration) -> Self {
        self.settings.wait_timeout = timeout;
        self
    }

    /// How long an `async` command or query handler may run, and how long shutdown waits for work
    /// under way. The default is 30 s.
    pub fn handler_timeout(mut self, timeout: Duration) -> Self {
        self.settings.handler_timeout = timeout;
        self
    }

    /// How long an idempotency key holds. The default is 24 hours.
    pub fn idempotency_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.idempotency_lifetime = lifetime;
        self
    }

    /// Checks the components, opens the store and starts the read models.
    ///
    /// It returns before they have caught up; their queries wait for that.
    ///
    /// # Errors
    /// If the components do not fit together, an `Inject<T>` has no value, or the store cannot be
    /// opened. The store is opened last.
    pub async fn start(mut self) -> Result<Dewdrop, Error> {
        check_settings(&self.settings)?;
        let naming = Naming::new(&self.prefix)?;
        let registry = self.selection.discover(&mut self.catalog)?;
        check_needs(&registry, |value| {
            value == TypeId::of::<Dewdrop>() || self.provided.contains_key(&value)
        })?;
        let (store, owns_store) = match self.store.map_or_else(default_store, Ok)? {
            StoreSource::Url(url) => (store::open(url).await?, true),
            StoreSource::Value(store) => (store, false),
        };
        let catalog = Arc::new(self.catalog);
        let feed =
            Arc::new(Feed::new(Arc::clone(&store), Arc::clone(&catalog), store.head().await?));
        let services = Services {
            store,
            catalog,
            naming,
            settings: self.settings,
            feed,
            interceptors: self.interceptors,
            waits: Waits::default(),
            writers: TaskTracker::new(),
            followers: TaskTracker::new(),
            stop: CancellationToken::new(),
            given_up_to: 0.into(),
        };
        Dewdrop::run(Node::new(Arc::new(services), registry, self.provided, owns_store))
    }
}

impl fmt::Debug for Builder {
    // The store's URL may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}

fn default_store() -> Result<StoreSource, Error> {
    match std::env::var(STORE_VARIABLE) {
        Ok(url) if !url.trim().is_empty() => Ok(StoreSource::Url(url)),
        Ok(_) | Err(VarError::NotPresent) => Ok(StoreSource::Url(DEFAULT_STORE.to_owned())),
        Err(VarError::NotUnicode(_)) => Err(Error::configuration(format!(
            "{STORE_VARIABLE} is not UTF-8; set it to a store's URL"
        ))),
    }
}

fn check_settings(settings: &Settings) -> Result<(), Error> {
    const MOST: usize = 1 << 28;
    let sizes = [
        ("aggregate_cache", settings.aggregate_cache),
        ("command_queue", settings.command_queue),
        ("model_instances", settings.model_instances),
    ];
    if let Some((name, size)) = sizes.iter().find(|(_, size)| !(1..=MOST).contains(size)) {
        return Err(Error::configuration(format!(
            "`.{name}({size})` is out of range; use 1 to {MOST}"
        )));
    }
    let times = [
        ("poll_interval", settings.poll_interval),
        ("wait_timeout", settings.wait_timeout),
        ("handler_timeout", settings.handler_timeout),
        ("idempotency_lifetime", settings.idempotency_lifetime),
    ];
    if let Some((name, _)) = times.iter().find(|(_, time)| time.is_zero()) {
        return Err(Error::configuration(format!("`.{name}(..)` must be longer than zero")));
    }
    match settings.correlated_keys.iter().find(|key| is_reserved(key)) {
        Some(key) => Err(Error::configuration(format!(
            "`.correlate(..)` cannot copy {key:?}, which Dewdrop sets itself"
        ))),
        None => Ok(()),
    }
}
