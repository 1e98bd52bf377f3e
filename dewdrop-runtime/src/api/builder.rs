//! The builder's methods that configure an application. `start.rs` checks and starts it.

use std::any::TypeId;
use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use crate::component::{Component, Selection};
use crate::config::{ProcessorOptions, Secret, Settings};
use crate::engine::config::Provider;
use crate::handler::parameter::provided;
use crate::handler::{Interceptor, Interceptors};
use crate::message::Catalog;
use crate::message::codec::Codec;
use crate::store::{self, IntoStore, StoreSource};
use crate::tenant::addressed::Addressed;
use crate::tenant::set::Tenancy;

/// Configures an application. [`Dewdrop::builder`](crate::api::dewdrop::Dewdrop::builder) makes a
/// builder.
#[derive(Default)]
#[must_use = "call `.start().await` to run the application"]
pub struct Builder {
    /// A store that was given as a value; a URL is among the settings.
    pub(crate) store: Option<Arc<dyn store::Store>>,
    pub(crate) selection: Selection,
    pub(crate) providers: HashMap<TypeId, Provider>,
    pub(crate) catalog: Catalog,
    pub(crate) interceptors: Interceptors,
    pub(crate) settings: Settings,
    /// The settings that the builder's methods have set, which the file and variables leave alone.
    pub(crate) explicit: BTreeSet<&'static str>,
    pub(super) key_store: Option<Arc<dyn store::Store>>,
    pub(super) config_file: Option<PathBuf>,
    pub(crate) tenancy: Tenancy,
}

impl Builder {
    /// The store: a URL or a [`store::Store`] value.
    ///
    /// The default is the URL in `DEWDROP_STORE`, or else `sqlite://dewdrop.db`.
    pub fn store(mut self, store: impl IntoStore) -> Self {
        let url;
        (self.store, url) = match store.into_source() {
            StoreSource::Url(url) => (None, Some(Secret(url))),
            StoreSource::Value(store) => (Some(store), None),
        };
        self.set("store", |settings| settings.store_url = url)
    }

    /// Reads settings from a TOML file, which has to exist. `DEWDROP_*` variables win over the
    /// file, and the builder's own calls win over both.
    pub fn config_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.config_file = Some(path.into());
        self
    }

    /// A value for handlers that take `Inject<T>`. It replaces an earlier one of the same type.
    pub fn provide<T: Send + Sync + 'static>(mut self, value: T) -> Self {
        let value = provided(value);
        self.providers.insert(TypeId::of::<T>(), Box::new(move |_| Arc::clone(&value)));
        self
    }

    /// As [`Builder::provide`], with a value for each tenant, which is made from the tenant's name.
    pub fn provide_per_tenant<T: Send + Sync + 'static>(
        mut self,
        make: impl Fn(&str) -> T + Send + Sync + 'static,
    ) -> Self {
        self.providers.insert(TypeId::of::<T>(), Box::new(move |tenant| provided(make(tenant))));
        self
    }

    /// Tenants that exist from the start. Each needs a store of its own: put `{tenant}` in the
    /// store's URL or in the stream prefix, or use [`Builder::tenant_stores`].
    pub fn tenants(self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let names = names.into_iter().map(|name| name.as_ref().to_owned());
        self.set("tenants", |settings| settings.tenants.get_or_insert_default().extend(names))
    }

    /// Decides which tenants, beyond those that the program names, can be created on this node, and
    /// which of the stored tenants this node serves.
    pub fn tenant_filter(mut self, filter: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        self.tenancy.filter = Some(Box::new(filter));
        self
    }

    /// A function that gives each tenant's store. Under the name `_system`, it gives the store that
    /// keeps the directory of tenants.
    pub fn tenant_stores<S: IntoStore>(
        mut self,
        store: impl Fn(&str) -> S + Send + Sync + 'static,
    ) -> Self {
        self.tenancy.stores = Some(Box::new(move |tenant| store(tenant).into_source()));
        self
    }

    /// Names the tenant or context of a call on a handle that is not confined. If the resolver
    /// gives `None`, the metadata key `tenantId` decides.
    pub fn tenant_resolver(
        mut self,
        resolver: impl Fn(&Addressed<'_>) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.tenancy.resolver = Some(Box::new(resolver));
        self
    }

    /// How many tenants poll their stores and run their processors at once. The default is 20.
    pub fn active_tenants(self, tenants: usize) -> Self {
        self.set("active_tenants", |settings| settings.active_tenants = tenants)
    }

    /// A bounded context: a tenant that has the components under these module paths, and no others.
    pub fn context(
        mut self,
        name: impl Into<String>,
        module_prefixes: impl IntoIterator<Item: Into<String>>,
    ) -> Self {
        let modules = self.selection.contexts.entry(name.into()).or_default();
        modules.extend(module_prefixes.into_iter().map(Into::into));
        self
    }

    /// Lets handlers in the tenant or context `from` command and query the context `to`. With `"*"`
    /// as `from`, every tenant's handlers may.
    pub fn route(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.tenancy.routes.push((from.into(), to.into()));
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
    /// The prefix is lower-cased, and holds letters, digits, `_`, `.` and `{tenant}`.
    pub fn stream_prefix(self, prefix: impl Into<String>) -> Self {
        self.set("stream_prefix", |settings| settings.stream_prefix = prefix.into())
    }

    /// What the console calls this node's program, such as a version or a commit, in up to 200 bytes.
    pub fn release(self, release: impl Into<String>) -> Self {
        self.set("release", |settings| settings.release = Some(release.into()))
    }

    /// Stored names that no component of this program has on purpose: those of aggregates, event
    /// types, processors, sagas and commands that were removed, or that another program owns.
    ///
    /// `start()`, `check()` and the lock file do not report them, and processors pass over events of
    /// these types. Nothing is deleted. The lock file also takes a deadline's name, an association's
    /// and an event's alias.
    pub fn retired(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.settings.retired.extend(names.into_iter().map(Into::into));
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
    pub fn aggregate_cache(self, aggregates: usize) -> Self {
        self.set("aggregate_cache", |settings| settings.aggregate_cache = aggregates)
    }

    /// How many idle decision models stay in memory, of all types together. The default is 50,000.
    pub fn decision_cache(self, models: usize) -> Self {
        self.set("decision_cache", |settings| settings.decision_cache = models)
    }

    /// How many commands queue for one aggregate before callers wait for room. The default is
    /// 1,024.
    pub fn command_queue(self, commands: usize) -> Self {
        self.set("command_queue", |settings| settings.command_queue = commands)
    }

    /// How many instances a read model with `stream_type = Aggregate` keeps. The default is 1,000.
    pub fn model_instances(self, instances: usize) -> Self {
        self.set("model_instances", |settings| settings.model_instances = instances)
    }

    /// How often the store is polled for other nodes' events, in case the store's notifications are
    /// missing. The default is 200 ms.
    pub fn poll_interval(self, interval: Duration) -> Self {
        self.set("poll_interval", |settings| settings.poll_interval = interval)
    }

    /// How long a query waits for a read model that makes no progress. The default is 10 s.
    pub fn wait_timeout(self, timeout: Duration) -> Self {
        self.set("wait_timeout", |settings| settings.wait_timeout = timeout)
    }

    /// How long an `async` handler of a command, a query, a processor or a saga may run, and how
    /// long shutdown waits for work under way. The default is 30 s.
    pub fn handler_timeout(self, timeout: Duration) -> Self {
        self.set("handler_timeout", |settings| settings.handler_timeout = timeout)
    }

    /// How long an idempotency key holds. The default is 24 hours.
    pub fn idempotency_lifetime(self, lifetime: Duration) -> Self {
        self.set("idempotency_lifetime", |settings| settings.idempotency_lifetime = lifetime)
    }

    /// How long a node that has gone silent keeps its processors' segments. The default is 6 s. The
    /// nodes' clocks have to agree within a third of the lease.
    pub fn lease(self, lease: Duration) -> Self {
        self.set("lease", |settings| settings.lease = lease)
    }

    /// Whether this node takes a share of the processors, sagas, SQL read models and the outbox.
    /// [`ProcessorOptions::run_here`] wins over this setting.
    pub fn run_processors(self, runs_processors: bool) -> Self {
        self.set("run_processors", |settings| settings.runs_processors = runs_processors)
    }

    /// Settings for the processor, saga or SQL read model of this name. They add to earlier ones.
    pub fn processor(mut self, name: impl Into<String>, options: ProcessorOptions) -> Self {
        let known = self.settings.processors.entry(name.into()).or_default();
        *known = options.over(known.clone());
        self
    }

    /// Changes a setting and marks it as explicit, so that the file and the variables leave it
    /// alone.
    pub(super) fn set(mut self, key: &'static str, change: impl FnOnce(&mut Settings)) -> Self {
        self.explicit.insert(key);
        change(&mut self.settings);
        self
    }
}

impl fmt::Debug for Builder {
    // The store's URL may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
