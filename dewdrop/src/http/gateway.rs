//! The builder of the router.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use tokio::sync::watch;

use super::access::{Access, AccessRules, Action, Credentials};
use super::browsers::{Origins, make_inert};
use super::failure::{Failure, add_retry_after};
use super::handle::GatewayHandle;
use super::live::{self, Streams};
use super::memory::{self, Memory};
use super::prometheus::Prometheus;
use super::remote::{self, Remote};
use super::samples::Samples;
use super::shared::{Shared, State};
use super::{admin, deepstream, monitoring, openapi, synapse};
use crate::__private::edge::{Edge, WaitLimits};
use crate::{AnyEvent, Dewdrop};

const LONGEST_TIME: Duration = Duration::from_secs(24 * 3600);

/// Builds the axum router of an application. It refuses every request until it is given a key, an
/// authenticator, or [`Gateway::open`].
#[must_use = "call `.router()` to get something to serve"]
pub struct Gateway {
    app: Dewdrop,
    rules: AccessRules,
    endpoints: Vec<String>,
    origins: Vec<String>,
    timeout: Duration,
    wait: Duration,
    memory: usize,
    streams: usize,
    has_prometheus: bool,
    is_ending: watch::Sender<bool>,
}

impl Gateway {
    /// A closed gateway to `app`.
    pub fn new(app: Dewdrop) -> Self {
        let endpoints = Vec::new();
        let origins = Vec::new();
        let timeout = Duration::from_secs(10);
        Self {
            app,
            rules: AccessRules::default(),
            endpoints,
            origins,
            timeout,
            wait: Duration::from_secs(2),
            memory: memory::DEFAULT_BYTES,
            streams: 1000,
            has_prometheus: false,
            is_ending: watch::Sender::new(false),
        }
    }

    /// Gives `access` to whoever sends this key, as `X-API-KEY` or as a bearer token. An empty key
    /// lets nobody in.
    pub fn api_key(mut self, secret: impl Into<String>, access: Access) -> Self {
        self.rules.add_key(&secret.into(), access);
        self
    }

    /// Decides on requests that have no known key or token. `None` refuses.
    pub fn authenticator<F: Future<Output = Option<Access>> + Send + 'static>(
        mut self,
        authenticate: impl Fn(Credentials) -> F + Send + Sync + 'static,
    ) -> Self {
        self.rules.authenticator =
            Some(Box::new(move |credentials| authenticate(credentials).boxed()));
        self
    }

    /// Lets anyone use what is exposed, in every tenant. It gives no admin rights. A caller who
    /// brings credentials that the authenticator refuses still gets a 401.
    pub fn open(mut self) -> Self {
        self.rules.is_open = true;
        self
    }

    /// Sets a hook that is asked about each call, event and record, by name. `false` refuses that
    /// call, event or record.
    pub fn authorize(
        mut self,
        allows: impl Fn(&Access, Action, &str) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.rules.hook = Some(Box::new(allows));
        self
    }

    /// Sets a hook that is asked about each event that [`Gateway::authorize`] would let a caller
    /// read. `false` hides the event.
    ///
    /// The `authorize` hook gets only an aggregate's id, which aggregates of several types may
    /// have. This hook can decide by the event's type and content.
    pub fn authorize_events(
        mut self,
        shows: impl Fn(&Access, &AnyEvent) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.rules.event_hook = Some(Box::new(shows));
        self
    }

    /// Names the metadata keys that interceptors and handlers trust, such as `role`. Only
    /// [`Access::metadata`] can set them. A caller who sends such a key gets a 400, and the keys
    /// are left out of the events that callers read.
    ///
    /// Until this is called, if only with `[]`, building the router logs a warning.
    pub fn reserve_metadata<'a>(mut self, keys: impl IntoIterator<Item = &'a str>) -> Self {
        self.rules.reserved.add(keys);
        self
    }

    /// How long a token from `/api/auth` is valid. The default is 24 hours.
    pub fn token_lifetime(mut self, lifetime: Duration) -> Self {
        self.rules.token_lifetime = lifetime;
        self
    }

    /// Lets admins register handlers at this URL, or below its path. With no endpoint allowed, no
    /// handler can be registered or called.
    pub fn allow_endpoint(mut self, url: impl Into<String>) -> Self {
        self.endpoints.push(url.into());
        self
    }

    /// Lets pages from this origin, such as `https://app.example.com`, call from a browser. Pages
    /// of any other origin but the gateway's own can change nothing.
    pub fn allow_origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// How long a request's body, the authenticator, a remote handler or a wait for memory may
    /// take. The default is 10 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIME), ..self }
    }

    /// How long a command may wait for a busy aggregate before it gets a 503. The default is 2 s.
    /// While callers hang up sooner than that, the gateway shortens the wait by itself.
    pub fn max_wait(self, wait: Duration) -> Self {
        Self { wait: wait.min(LONGEST_TIME), ..self }
    }

    /// How many bytes all requests and answers together may hold. The default is 640 MiB, and the
    /// least is 16 MiB. Past the limit, requests wait, and then get a 503.
    pub fn max_memory(self, bytes: usize) -> Self {
        Self { memory: bytes.max(memory::LEAST_BYTES), ..self }
    }

    /// How many live streams may be open. The default is 1,000.
    pub fn max_streams(self, streams: usize) -> Self {
        Self { streams, ..self }
    }

    /// Installs a Prometheus recorder for the process, and serves its text to admins at `/metrics`.
    pub fn prometheus(self) -> Self {
        Self { has_prometheus: true, ..self }
    }

    /// A handle that ends this gateway's live streams and revokes its tokens. Take it before
    /// [`Gateway::router`].
    #[must_use]
    pub fn handle(&self) -> GatewayHandle {
        GatewayHandle { app: self.app.clone(), is_ending: self.is_ending.clone() }
    }

    /// The router, to serve or to nest in your own. Call this inside the Tokio runtime, so that
    /// remote event handlers start to get their events.
    pub fn router(self) -> Router {
        let Self {
            app,
            rules,
            endpoints,
            origins,
            timeout,
            wait,
            memory,
            streams,
            has_prometheus,
            is_ending,
        } = self;
        rules.warn_of_open_metadata();
        Edge::list_node(&app);
        let shared = Arc::new(Shared {
            app,
            remote: Remote::new(&endpoints, rules.reserved.clone(), timeout),
            rules,
            streams: Streams::new(streams, is_ending),
            origins: Origins::new(&origins),
            memory: Memory::new(memory, timeout),
            timeout,
            wait: WaitLimits { usual: wait, longest: wait.max(timeout) },
            samples: Samples::default(),
            prometheus: has_prometheus.then(Prometheus::install),
        });
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => {
                runtime.spawn(remote::follow_registrations(Arc::downgrade(&shared)));
                runtime.spawn(admin::sample_traffic(Arc::downgrade(&shared)));
            }
            Err(_) => tracing::warn!(
                "the router was built outside a runtime, so this node feeds no remote event handler, and has no charts"
            ),
        }
        let context = || {
            synapse::routes()
                .merge(remote::routes())
                .merge(live::routes())
                .merge(openapi::routes())
                .fallback(async || Failure::not_found("there is no such route"))
        };
        let api = Router::new()
            .nest("/v1/contexts/{context}", context())
            .nest("/v1/context/{context}", context())
            .merge(remote::global_routes())
            .method_not_allowed_fallback(async || {
                Failure::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "method_not_allowed",
                    "this route takes another method",
                )
            })
            .merge(deepstream::routes());
        let api = shared.origins.cors().into_iter().fold(api, Router::layer);
        let router = api.merge(admin::routes()).merge(monitoring::routes());
        router.layer(from_fn_with_state(Arc::clone(&shared), check_request)).with_state(shared)
    }
}

/// The middleware of every route. It refuses a request to a closed gateway or from a foreign page,
/// and adds the headers that all responses need.
async fn check_request(shared: State, request: Request, next: Next) -> Response {
    let method = request.method().clone();
    let verdict = shared
        .rules
        .check_is_configured()
        .and_then(|()| shared.origins.check(&method, request.uri(), request.headers()));
    let mut response = match verdict {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    add_retry_after(&mut response);
    make_inert(&mut response, &method);
    response
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}
