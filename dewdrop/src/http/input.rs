//! Reading a request's path, parameters and headers.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};

use super::failure::Failure;
pub(super) use crate::__private::edge::iso;

/// The most items that a list in one request may have.
pub(super) const BATCH_ITEMS: usize = 1000;
/// The longest name of an event, a record, a handler or a routing key.
pub(super) const NAME_BYTES: usize = 200;
const MOST_PARAMETERS: usize = 100;

/// A request's path and query parameters, by name.
pub(super) struct Parameters {
    path: HashMap<String, String>,
    query: HashMap<String, String>,
}

impl<S: Send + Sync> FromRequestParts<S> for Parameters {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        let path = path_of(parts).await?;
        let query = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let query: Vec<_> = query.into_owned().take(MOST_PARAMETERS + 1).collect();
        if query.len() > MOST_PARAMETERS {
            return Err(Failure::invalid(format!(
                "a URL has at most {MOST_PARAMETERS} parameters"
            )));
        }
        let path = path.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        Ok(Self { path, query: query.into_iter().collect() })
    }
}

async fn path_of(parts: &mut Parts) -> Result<RawPathParams, Failure> {
    let path = RawPathParams::from_request_parts(parts, &()).await;
    path.map_err(|_| Failure::invalid("the path is not UTF-8"))
}

/// The context that a request's path names. The last `{context}` counts, since a user's router that
/// nests the gateway's may have one too.
pub(super) async fn context_in(parts: &mut Parts) -> Result<String, Failure> {
    let path = path_of(parts).await?;
    let contexts = path.iter().filter(|(name, _)| *name == "context");
    Ok(contexts.last().map(|(_, context)| context.to_owned()).unwrap_or_default())
}

impl Parameters {
    pub(super) fn in_path(&self, name: &str) -> Option<&str> {
        self.path.get(name).map(String::as_str)
    }

    /// A parameter, unless it is empty. The path comes first, so that a query string cannot name
    /// another context.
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

    /// A time in UTC, as RFC 3339 has it.
    pub(super) fn time(&self, name: &str) -> Result<Option<SystemTime>, Failure> {
        let malformed =
            |_| Failure::invalid(format!("`{name}` is a time such as 2027-01-31T12:00:00Z"));
        self.get(name).map(|text| humantime::parse_rfc3339(text).map_err(malformed)).transpose()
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

pub(super) fn check_name(what: &str, name: &str) -> Result<(), Failure> {
    if (1..=NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control) {
        return Ok(());
    }
    Err(Failure::invalid(format!("{what} has 1 to {NAME_BYTES} bytes, and no control characters")))
}

/// The Unix time, in seconds, at which `span` from now will have passed.
pub(super) fn seconds_from_now(span: Duration) -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_add(span).as_secs_f64()
}
