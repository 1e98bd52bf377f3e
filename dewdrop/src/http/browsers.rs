//! Keeps other sites' pages from acting with a browser's credentials, and foreign content from
//! running on the gateway's origin.

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header};
use axum::response::Response;
use tower_http::cors::{AllowHeaders, CorsLayer};

use super::failure::Failure;
use super::input::header;
use super::synapse::message::{JSON, RECEIPT_HEADERS};

/// A page with this policy runs no script, loads nothing, and has an origin of its own.
const INERT: &str = "sandbox; default-src 'none'; frame-ancestors 'none'";

/// The origins whose pages may call, besides the gateway's own.
pub(super) struct Origins(Vec<HeaderValue>);

impl Origins {
    pub(super) fn new(origins: &[String]) -> Self {
        let parse = |origin: &String| {
            let value = HeaderValue::from_str(origin.trim_end_matches('/')).ok();
            value.filter(|value| value != "*").or_else(|| {
                tracing::error!(origin, "this is not an origin, and is left out; name each one");
                None
            })
        };
        Self(origins.iter().filter_map(parse).collect())
    }

    pub(super) fn cors(&self) -> Option<CorsLayer> {
        let shown = RECEIPT_HEADERS.map(HeaderName::from_static);
        (!self.0.is_empty()).then(|| {
            CorsLayer::new()
                .allow_origin(self.0.clone())
                .allow_methods([Method::GET, Method::POST])
                .allow_headers(AllowHeaders::mirror_request())
                .expose_headers([&shown[..], &[header::RETRY_AFTER]].concat())
        })
    }

    /// Refuses a request that may change something, if a page of another origin sent it. A page
    /// cannot forge the headers that name its origin, and other programs send none of them.
    pub(super) fn check(
        &self,
        method: &Method,
        uri: &Uri,
        headers: &HeaderMap,
    ) -> Result<(), Failure> {
        // Old browsers name a form's page only as the referrer.
        let referrer = || headers.get(header::COOKIE).and(headers.get(header::REFERER));
        let page = headers.get(header::ORIGIN).or_else(referrer);
        let origin = page.map(|page| origin_of(page.to_str().unwrap_or_default()));
        let is_own = match header(headers, "sec-fetch-site") {
            Some(site) => site == "same-origin" || site == "none",
            None => origin.is_none_or(|origin| is_for(origin, uri, headers)),
        };
        let is_allowed = |origin: &str| self.0.iter().any(|allowed| allowed == origin);
        if method.is_safe() || is_own || origin.is_some_and(is_allowed) {
            return Ok(());
        }
        Err(Failure::forbidden(
            "pages of this origin may not call; add it with `Gateway::allow_origin`",
        ))
    }
}

/// A URL without its path.
fn origin_of(url: &str) -> &str {
    url.match_indices('/').nth(2).map_or(url, |(path, _)| &url[..path])
}

/// Whether a request was sent to the host of `origin`.
fn is_for(origin: &str, uri: &Uri, headers: &HeaderMap) -> bool {
    let hosts = [
        header(headers, "host"),
        header(headers, "x-forwarded-host"),
        uri.authority().map(|authority| authority.as_str()),
    ];
    let Some((_, own)) = origin.split_once("://") else { return false };
    hosts.into_iter().flatten().any(|host| host.eq_ignore_ascii_case(own))
}

/// Adds headers that keep a browser from running a response, such as a remote handler's HTML, as a
/// page of the gateway's origin.
pub(super) fn make_inert(response: &mut Response, method: &Method) {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if headers.get(header::CONTENT_TYPE).is_none_or(|kind| kind != JSON) {
        headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(INERT));
    }
    // A shared cache does not know that `X-API-KEY` makes an answer private.
    if method.is_safe() {
        headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    }
}
