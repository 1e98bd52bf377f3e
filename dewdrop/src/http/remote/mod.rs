//! Handlers in other services: their [`registration`]s, and the [`calls`] to them.
//!
//! Invariant: a request goes only to an endpoint that the program has allowed, and a command is
//! never sent twice.

mod balancing;
mod calls;
mod feeding;
mod registration;
mod routes;
mod routing;
mod transport;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::Url;
use tokio::sync::{OnceCell, Semaphore};

pub(super) use self::feeding::follow_registrations;
pub(super) use self::routes::{global_routes, routes};
use super::access::ReservedKeys;
use super::failure::Failure;
use crate::__private::edge::Backlog;

pub(super) struct Remote {
    pub(super) transport: Arc<Transport>,
    /// The queue of each command handler, by tenant and id.
    queues: Mutex<HashMap<(String, String), Arc<Queue>>>,
    /// The event handlers that are attached on this node, by tenant and id.
    attached: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Attached>>>>,
}

type Attached = HashMap<String, registration::Registration>;

/// Makes requests, and only to the endpoints that are allowed.
pub(super) struct Transport {
    allowed: Vec<Url>,
    reserved: ReservedKeys,
    timeout: Duration,
    client: OnceCell<reqwest::Client>,
}

impl Remote {
    pub(super) fn new(endpoints: &[String], reserved: ReservedKeys, timeout: Duration) -> Self {
        let parse = |url: &String| {
            Url::parse(url)
                .inspect_err(|error| tracing::error!(%error, "an allowed endpoint is not a URL"))
                .ok()
        };
        let transport = Transport {
            allowed: endpoints.iter().filter_map(parse).collect(),
            reserved,
            timeout,
            client: OnceCell::new(),
        };
        Self {
            transport: Arc::new(transport),
            queues: Mutex::default(),
            attached: Mutex::default(),
        }
    }

    /// Whether any handler can be registered.
    pub(super) fn allows_any(&self) -> bool {
        !self.transport.allowed.is_empty()
    }
}

impl Transport {
    /// Checks that an endpoint is allowed, and gives the parsed URL. The request uses that same
    /// URL, so that no spelling of the endpoint leads elsewhere.
    fn check(&self, endpoint: &str) -> Result<Url, Failure> {
        let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| Failure::invalid("`endpoint` is not an HTTP URL"))?;
        let has_credentials = !url.username().is_empty() || url.password().is_some();
        // Some servers decode these escapes before they resolve the path, which could then leave
        // the allowed path.
        let may_climb = ["%2f", "%5c", "%2e", ".."]
            .iter()
            .any(|part| url.path().to_ascii_lowercase().contains(part));
        let covers = |allowed: &Url| {
            let below = url.path().strip_prefix(allowed.path().trim_end_matches('/'));
            allowed.origin() == url.origin()
                && below.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        if has_credentials || may_climb || !self.allowed.iter().any(covers) {
            return Err(Failure::forbidden(
                "this endpoint is not allowed; add it with `Gateway::allow_endpoint`",
            ));
        }
        Ok(url)
    }
}

/// The commands that are waiting or running on this node for one handler.
struct Queue {
    concurrency: usize,
    permits: Semaphore,
    backlog: Arc<Backlog>,
}
