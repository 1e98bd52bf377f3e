//! Reading requests, within limits.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::StreamExt;
use serde::Deserialize;

use super::failure::Failure;

pub(super) const BODY_BYTES: usize = 4 << 20;
/// The items of one request.
pub(super) const BATCH_ITEMS: usize = 1000;
/// Of an event, a record, a handler or a routing key.
pub(super) const NAME_BYTES: usize = 200;
pub(super) const NESTING: usize = 64;

/// A request's path and query parameters, by name.
pub(super) struct Parameters {
    path: HashMap<String, String>,
    query: HashMap<String, String>,
}

impl<S: Send + Sync> FromRequestParts<S> for Parameters {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let path = RawPathParams::from_request_parts(parts, state).await;
        let path = path.map_err(|_| Failure::invalid("the path is not UTF-8"))?;
        let query =
            form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).into_owned();
        let path = path.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        Ok(Self { path, query: query.collect() })
    }
}

impl Parameters {
    pub(super) fn in_path(&self, name: &str) -> Option<&str> {
        self.path.get(name).map(String::as_str)
    }

    /// The path comes first, so that a query cannot name another context.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.in_path(name)
            .or_else(|| self.query.get(name).map(String::as_str))
            .filter(|value| !value.is_empty())
    }

    pub(super) fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }

    pub(super) fn parsed<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, Failure> {
        parse(name, self.get(name))
    }
}

pub(super) fn parse<T: std::str::FromStr>(
    name: &str,
    text: Option<&str>,
) -> Result<Option<T>, Failure> {
    text.map(|text| {
        text.trim().parse().map_err(|_| Failure::invalid(format!("`{name}` is malformed")))
    })
    .transpose()
}

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

pub(super) fn content_type(headers: &HeaderMap) -> Option<&str> {
    header(headers, header::CONTENT_TYPE.as_str())
}

pub(super) fn is_json(content_type: Option<&str>) -> bool {
    let essence = content_type
        .and_then(|text| text.split(';').next())
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase();
    essence == "application/json" || essence.ends_with("+json")
}

pub(super) async fn body(body: Body, limit: usize, patience: Duration) -> Result<Bytes, Failure> {
    let too_large = || {
        Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "too_large",
            format!("a body has at most {limit} bytes"),
        )
    };
    if axum::body::HttpBody::size_hint(&body).lower() > limit as u64 {
        return Err(too_large());
    }
    let read = async {
        let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|_| Failure::invalid("the body was cut short"))?;
            if bytes.len() + chunk.len() > limit {
                return Err(too_large());
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    };
    let too_slow = |_| {
        Failure::new(
            StatusCode::REQUEST_TIMEOUT,
            "too_slow",
            format!("the body did not arrive within {patience:?}"),
        )
    };
    tokio::time::timeout(patience, read).await.map_err(too_slow)?
}

/// Checks the nesting of JSON, and leaves out a byte-order mark.
pub(super) fn shallow(json: &[u8]) -> Result<&[u8], Failure> {
    let (mut depth, mut is_in_text, mut is_escaped) = (0_usize, false, false);
    for &byte in json {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = is_in_text,
            b'"' => is_in_text = !is_in_text,
            b'[' | b'{' if !is_in_text => depth += 1,
            b']' | b'}' if !is_in_text => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > NESTING {
            return Err(Failure::invalid(format!("JSON has at most {NESTING} levels")));
        }
    }
    Ok(json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json))
}

pub(super) fn json<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Failure> {
    serde_json::from_slice(shallow(bytes)?)
        .map_err(|cause| Failure::invalid(format!("cannot read the body: {cause}")))
}

pub(super) fn check_name(what: &str, name: &str) -> Result<(), Failure> {
    if (1..=NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control) {
        return Ok(());
    }
    Err(Failure::invalid(format!("{what} has 1 to {NAME_BYTES} bytes, and no control characters")))
}

/// As ISO 8601. A time outside the years 1970 to 9999 is given as the nearest of those.
pub(super) fn iso(time: SystemTime) -> String {
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_micros(time.clamp(SystemTime::UNIX_EPOCH, last)).to_string()
}

pub(super) fn seconds_from_now(span: Duration) -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_add(span).as_secs_f64()
}
