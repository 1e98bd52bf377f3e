//! Who is calling, and what they may do.
//!
//! Invariant: a caller's rights, name and trusted metadata come from its [`Access`] alone, never
//! from what it sends.

mod caller;
mod identify;
mod rules;
pub(super) mod tokens;

use std::collections::BTreeMap;
use std::fmt;

use axum::http::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(super) use self::caller::Caller;
pub(super) use self::identify::secrets_in;
pub(super) use self::rules::{AccessRules, ReservedKeys};
use super::input::header;

/// What a caller may reach, and who it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Access {
    /// `None` for every tenant.
    tenant: Option<String>,
    is_admin: bool,
    user: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    metadata: BTreeMap<String, String>,
}

impl Access {
    /// What an open gateway gives a caller that it does not know.
    const ANONYMOUS: Self =
        Self { tenant: None, is_admin: false, user: None, metadata: BTreeMap::new() };

    /// Access to what is exposed in one tenant or context. With no tenants, the name is
    /// `"default"`.
    pub fn tenant(name: impl Into<String>) -> Self {
        Self { tenant: Some(name.into()), ..Self::ANONYMOUS }
    }

    /// Access to every tenant, and also to the console, the metrics and the registration of
    /// handlers.
    #[must_use]
    pub fn admin() -> Self {
        Self { is_admin: true, ..Self::ANONYMOUS }
    }

    /// Names the caller. Messages get the name as the metadata `caller`, and presence lists it.
    /// Idempotency keys and shares of memory are kept apart by name, so give no two users the same.
    #[must_use]
    pub fn user(self, name: impl Into<String>) -> Self {
        Self { user: Some(name.into()), ..self }
    }

    /// Adds metadata to each of the caller's messages, such as its role.
    ///
    /// An authenticator may set only the keys given to
    /// [`Gateway::reserve_metadata`](super::Gateway::reserve_metadata). With any other key, the
    /// request fails.
    #[must_use]
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key.into(), value.into());
        self
    }

    /// One value that [`Access::metadata`] has set.
    #[must_use]
    pub fn metadata_value(&self, key: &str) -> Option<&str> {
        self.metadata.get(key).map(String::as_str)
    }

    /// The caller's name, if it has one.
    #[must_use]
    pub fn user_name(&self) -> Option<&str> {
        self.user.as_deref()
    }

    /// The tenant that the caller is confined to, if any.
    #[must_use]
    pub fn tenant_name(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// Whether the caller has admin rights.
    #[must_use]
    pub fn is_admin(&self) -> bool {
        self.is_admin
    }
}

/// What a caller wants to do with a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Send this command.
    Command,
    /// Ask this query, or subscribe to it.
    Query,
    /// Publish this event.
    Publish,
    /// Get events of this name.
    ReadEvent,
    /// Read the events of the aggregate with this id.
    ReadAggregate,
    /// Read this record, or its version.
    ReadRecord,
    /// Write this record.
    WriteRecord,
    /// Delete this record.
    DeleteRecord,
    /// See whether this user is present.
    Presence,
}

/// What a request brings for an authenticator.
pub struct Credentials {
    headers: HeaderMap,
    data: Option<Value>,
}

impl Credentials {
    /// One of the request's headers.
    #[must_use]
    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.headers, name)
    }

    /// The token in `Authorization: Bearer ..`.
    #[must_use]
    pub fn bearer(&self) -> Option<&str> {
        credential(&self.headers, "bearer")
    }

    /// The body of `/api/auth`, or the `authData` of an `/api` request.
    #[must_use]
    pub fn auth_data(&self) -> Option<&Value> {
        self.data.as_ref()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

/// The value of the `Authorization` header, if the header has this scheme.
pub(super) fn credential<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, value) = header(headers, "authorization")?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| value.trim())
}
