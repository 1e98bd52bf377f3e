//! What the builder can tune.

use std::time::Duration;

use crate::clock::Clock;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub aggregate_cache: usize,
    pub command_queue: usize,
    pub model_instances: usize,
    pub poll_interval: Duration,
    pub wait_timeout: Duration,
    pub handler_timeout: Duration,
    pub idempotency_lifetime: Duration,
    pub correlated_keys: Vec<String>,
    pub clock: Clock,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            aggregate_cache: 10_000,
            command_queue: 1024,
            model_instances: 1000,
            poll_interval: Duration::from_millis(200),
            wait_timeout: Duration::from_secs(10),
            handler_timeout: Duration::from_secs(30),
            idempotency_lifetime: Duration::from_secs(24 * 60 * 60),
            correlated_keys: Vec::new(),
            clock: Clock::default(),
        }
    }
}
