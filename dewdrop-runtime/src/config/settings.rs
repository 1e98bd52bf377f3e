//! What the builder can tune.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::processor::ProcessorOptions;
use crate::clock::Clock;

pub(crate) const DEFAULT_TENANT: &str = "default";

pub(crate) const DEFAULT_STORE: &str = "sqlite://dewdrop.db";
/// The greatest size of a cache or a queue.
pub(crate) const MOST_ITEMS: usize = 1 << 28;
pub(crate) const RELEASE_BYTES: usize = 200;
pub(crate) const LONGEST_TIME: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// A URL, which may hold a password.
#[derive(Clone)]
pub(crate) struct Secret(pub String);

impl Secret {
    /// Without its credentials, and without the values of parameters that may hold some.
    pub(crate) fn masked(&self) -> String {
        if is_sqlite(&self.0) {
            return self.0.clone();
        }
        let Some((scheme, rest)) = self.0.split_once("://") else { return "***".to_owned() };
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let place = match place.rsplit_once('@') {
            // It is not clear which part is the password.
            _ if query.contains('@') => return format!("{scheme}://***"),
            Some((_, place)) => format!("***@{place}"),
            None => place.to_owned(),
        };
        let is_plain = |pair: &&str| {
            ["schema=", "pool_size=", "sslmode=", "tls="].iter().any(|key| pair.starts_with(key))
        };
        let plain: Vec<_> = query.split('&').filter(is_plain).collect();
        format!("{scheme}://{place}{}{}", if plain.is_empty() { "" } else { "?" }, plain.join("&"))
    }
}

/// Whether a URL is SQLite's, which needs no slashes after its scheme.
pub(super) fn is_sqlite(url: &str) -> bool {
    url.split_once(':').is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case("sqlite"))
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.masked().fmt(f)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub store_url: Option<Secret>,
    pub key_store_url: Option<Secret>,
    pub stream_prefix: String,
    pub release: Option<String>,
    pub tenants: Option<Vec<String>>,
    pub active_tenants: usize,
    /// By aggregate.
    pub snapshot_every: BTreeMap<String, u64>,
    pub aggregate_cache: usize,
    pub decision_cache: usize,
    pub command_queue: usize,
    pub model_instances: usize,
    pub poll_interval: Duration,
    pub wait_timeout: Duration,
    pub handler_timeout: Duration,
    pub idempotency_lifetime: Duration,
    pub correlated_keys: Vec<String>,
    /// Stored names that no component has on purpose.
    pub retired: BTreeSet<String>,
    pub lease: Duration,
    pub runs_processors: bool,
    pub processors: BTreeMap<String, ProcessorOptions>,
    pub clock: Clock,
}

impl Settings {
    /// The URL of a SQL read model's own database, if it has one.
    pub(crate) fn database_of(&self, model: &str) -> Option<&str> {
        Some(&self.processors.get(model)?.database.as_ref()?.0)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            store_url: None,
            key_store_url: None,
            stream_prefix: String::new(),
            release: None,
            tenants: None,
            active_tenants: 20,
            snapshot_every: BTreeMap::new(),
            aggregate_cache: 10_000,
            decision_cache: 50_000,
            command_queue: 1024,
            model_instances: 1000,
            poll_interval: Duration::from_millis(200),
            wait_timeout: Duration::from_secs(10),
            handler_timeout: Duration::from_secs(30),
            idempotency_lifetime: Duration::from_secs(24 * 60 * 60),
            correlated_keys: Vec::new(),
            retired: BTreeSet::new(),
            lease: Duration::from_secs(6),
            runs_processors: true,
            processors: BTreeMap::new(),
            clock: Clock::default(),
        }
    }
}
