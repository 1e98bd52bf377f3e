//! The builder of the router, and what its routes share.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode};
use futures_util::FutureExt;
use tower_http::cors::{AllowHeaders, CorsLayer};

use super::access::{Access, Action, Credentials, Guard};
use super::failure::Failure;
use super::live::Streams;
use super::remote::Remote;
use super::{admin, deepstream, live, monitoring, openapi, remote, synapse};
use crate::Dewdrop;

/// Builds the axum router of an application. It refuses every request until it is given a key, an
/// authenticator, or [`Gateway::open`].
#[must_use = "call `.router()` to get something to serve"]
pub struct Gateway {
    app: Dewdrop,
    guard: Guard,
    endpoints: Vec<String>,
    origins: Vec<String>,
    timeout: Duration,
    streams: usize,
    has_prometheus: bool,
}

pub(super) struct Shared {
    pub app: Dewdrop,
    pub guard: Guard,
    pub remote: Remote,
    pub streams: Streams,
    /// For a request's body, an authenticator, and a remote handler.
    pub timeout: Duration,
    pub prometheus: Option<monitoring::Prometheus>,
}

pub(super) type State = axum::extract::State<Arc<Shared>>;

impl Gateway {
    /// A closed gateway to `app`.
    pub fn new(app: Dewdrop) -> Self {
        let (endpoints, origins, timeout) = (Vec::new(), Vec::new(), Duration::from_secs(10));
        Self {
            app,
            guard: Guard::default(),
            endpoints,
            origins,
            timeout,
            streams: 1000,
            has_prometheus: false,
        }
    }

    /// Gives `access` to whoever sends this key, as `X-API-KEY` or as a bearer token. An empty key
    /// lets nobody in.
    pub fn api_key(mut self, secret: impl Into<String>, access: Access) -> Self {
        self.guard.add_key(&secret.into(), access);
        self
    }

    /// Decides on requests that have no known key or token. `None` refuses.
    pub fn authenticator<F: Future<Output = Option<Access>> + Send + 'static>(
        mut self,
        authenticate: impl Fn(Credentials) -> F + Send + Sync + 'static,
    ) -> Self {
        self.guard.authenticator =
            Some(Box::new(move |credentials| authenticate(credentials).boxed()));
        self
    }

    /// Lets anyone use what is exposed, in every tenant. It gives no admin rights.
    pub fn open(mut self) -> Self {
        self.guard.is_open = true;
        self
    }

    /// Asked for each call, event and record, with its name. `false` refuses that one.
    pub fn authorize(
        mut self,
        allows: impl Fn(&Access, Action, &str) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.guard.hook = Some(Box::new(allows));
        self
    }

    /// How long a token from `/api/auth` holds. The default is 24 hours.
    pub fn token_lifetime(mut self, lifetime: Duration) -> Self {
        self.guard.token_lifetime = lifetime;
        self
    }

    /// Lets admins register handlers at this URL, or below its path. With none, no handler can be
    /// registered or called.
    pub fn allow_endpoint(mut self, url: impl Into<String>) -> Self {
        self.endpoints.push(url.into());
        self
    }

    /// Lets pages from this origin, such as `https://app.example.com`, call from a browser.
    pub fn allow_origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// How long a request's body, the authenticator or a remote handler may take. The default is 10 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(Duration::from_secs(24 * 3600)), ..self }
    }

    /// How many live streams may be open. The default is 1,000.
    pub fn max_streams(self, streams: usize) -> Self {
        Self { streams, ..self }
    }

    /// Installs a Prometheus recorder for the process, and serves its text to admins at `/metrics`.
    pub fn prometheus(self) -> Self {
        Self { has_prometheus: true, ..self }
    }

    /// The router, to serve or to nest in your own. Call this inside the Tokio runtime, so that
    /// remote event handlers start to get their events.
    pub fn router(self) -> Router {
        let Self { app, guard, endpoints, origins, timeout, streams, has_prometheus } = self;
        let shared = Arc::new(Shared {
            app,
            guard,
            remote: Remote::new(&endpoints, timeout),
            streams: Streams::new(streams),
            timeout,
            prometheus: has_prometheus.then(monitoring::Prometheus::install),
        });
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => {
                drop(runtime.spawn(remote::follow_registrations(Arc::downgrade(&shared))))
            }
            Err(_) => tracing::warn!(
                "the router was built outside a runtime, so this node feeds no remote event handler"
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
        let api = if origins.is_empty() { api } else { api.layer(cors(&origins)) };
        let router = api.merge(admin::routes()).merge(monitoring::routes());
        router
            .layer(axum::middleware::from_fn_with_state(
                Arc::clone(&shared),
                super::access::refuse_if_closed,
            ))
            .with_state(shared)
    }
}

fn cors(origins: &[String]) -> CorsLayer {
    let parse = |origin: &String| {
        let value =
            HeaderValue::from_str(origin.trim_end_matches('/')).ok().filter(|value| value != "*");
        value.or_else(|| {
            tracing::error!(origin, "this is not an origin, and is left out; name each one");
            None
        })
    };
    CorsLayer::new()
        .allow_origin(origins.iter().filter_map(parse).collect::<Vec<_>>())
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(synapse::RECEIPT_HEADERS.map(HeaderName::from_static))
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}
