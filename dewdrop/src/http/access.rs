//! Who is calling, and what they may do.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::failure::Failure;
use super::gateway::{Shared, State};
use super::input::{Parameters, header, seconds_from_now};
use crate::__private::edge::Edge;
use crate::{Dewdrop, Uuid};

/// The metadata key under which interceptors and handlers find the caller's user.
const CALLER: &str = "caller";
const TOKENS: &str = "tokens";
const TOKEN_BYTES: usize = 200;

/// What a caller may reach, and who it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Access {
    /// `None` for every tenant.
    tenant: Option<String>,
    is_admin: bool,
    user: Option<String>,
}

impl Access {
    /// What is exposed in one tenant or context. With no tenants, that is `"default"`.
    pub fn tenant(name: impl Into<String>) -> Self {
        Self { tenant: Some(name.into()), is_admin: false, user: None }
    }

    /// Every tenant, and also the console, the metrics and the registration of handlers.
    #[must_use]
    pub fn admin() -> Self {
        Self { tenant: None, is_admin: true, user: None }
    }

    /// Names the caller. Messages get the name as the metadata `caller`, and presence lists it.
    #[must_use]
    pub fn user(self, name: impl Into<String>) -> Self {
        Self { user: Some(name.into()), ..self }
    }

    /// The caller's name, if it has one.
    #[must_use]
    pub fn user_name(&self) -> Option<&str> {
        self.user.as_deref()
    }

    /// The tenant that it is confined to, if it is.
    #[must_use]
    pub fn tenant_name(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// Whether it has admin rights.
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

pub(super) fn credential<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, value) = header(headers, "authorization")?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| value.trim())
}

type Authenticator = Box<dyn Fn(Credentials) -> BoxFuture<'static, Option<Access>> + Send + Sync>;
type Hook = Box<dyn Fn(&Access, Action, &str) -> bool + Send + Sync>;

pub(super) struct Guard {
    /// Hashes, so that comparing them says nothing about a key's length either.
    keys: Vec<([u8; 32], Access)>,
    pub authenticator: Option<Authenticator>,
    pub hook: Option<Hook>,
    pub is_open: bool,
    pub token_lifetime: Duration,
}

impl Default for Guard {
    fn default() -> Self {
        let token_lifetime = Duration::from_secs(24 * 3600);
        Self { keys: Vec::new(), authenticator: None, hook: None, is_open: false, token_lifetime }
    }
}

impl Guard {
    pub(super) fn add_key(&mut self, secret: &str, access: Access) {
        if secret.trim().is_empty() {
            return tracing::error!("an empty API key is left out");
        }
        let user = access.user.clone().unwrap_or_else(|| format!("key-{}", self.keys.len() + 1));
        self.keys.push((Sha256::digest(secret.trim()).into(), access.user(user)));
    }

    fn holder_of(&self, secret: &str) -> Option<&Access> {
        let hash = Sha256::digest(secret);
        self.keys.iter().fold(
            None,
            |found, (key, access)| if key.ct_eq(&hash).into() { Some(access) } else { found },
        )
    }

    pub(super) fn allows(&self, access: &Access, action: Action, name: &str) -> bool {
        self.hook.as_ref().is_none_or(|hook| {
            catch_unwind(AssertUnwindSafe(|| hook(access, action, name))).unwrap_or(false)
        })
    }
}

pub(super) async fn refuse_if_closed(shared: State, request: Request, next: Next) -> Response {
    let Guard { keys, authenticator, is_open, .. } = &shared.guard;
    if keys.is_empty() && authenticator.is_none() && !is_open {
        let message =
            "this gateway is closed; give it `.api_key(..)`, `.authenticator(..)` or `.open()`";
        return Failure { message: message.to_owned(), ..Failure::unauthorized() }.into_response();
    }
    next.run(request).await
}

impl Shared {
    /// `secret` is a key or a token that came some other way than in the usual headers.
    pub(super) async fn identify(
        &self,
        headers: &HeaderMap,
        secret: Option<&str>,
        data: Option<Value>,
    ) -> Result<Access, Failure> {
        self.recognise(headers, secret, data, true).await
    }

    /// Takes no token, so that one cannot be renewed for ever.
    pub(super) async fn identify_afresh(
        &self,
        headers: &HeaderMap,
        data: Value,
    ) -> Result<Access, Failure> {
        self.recognise(headers, None, Some(data), false).await
    }

    async fn recognise(
        &self,
        headers: &HeaderMap,
        secret: Option<&str>,
        data: Option<Value>,
        takes_tokens: bool,
    ) -> Result<Access, Failure> {
        let in_data =
            ["apiKey", "token"].iter().find_map(|name| data.as_ref()?.get(name)?.as_str());
        for secret in [header(headers, "x-api-key"), credential(headers, "bearer"), secret, in_data]
            .into_iter()
            .flatten()
        {
            if let Some(access) = self.guard.holder_of(secret) {
                return Ok(access.clone());
            }
            if takes_tokens && let Some(access) = self.holder_of_token(secret).await? {
                return Ok(access);
            }
        }
        if let Some(authenticate) = &self.guard.authenticator {
            let asked = AssertUnwindSafe(async {
                authenticate(Credentials { headers: headers.clone(), data }).await
            });
            match tokio::time::timeout(self.timeout, asked.catch_unwind()).await {
                Ok(Ok(Some(access))) => return Ok(access),
                Ok(Ok(None)) => {}
                _ => tracing::error!("the authenticator panicked or took too long"),
            }
        }
        self.guard
            .is_open
            .then_some(Access { tenant: None, is_admin: false, user: None })
            .ok_or_else(Failure::unauthorized)
    }

    /// A token is `tenant.expiry.random`. Its hash is a slot in that tenant, so every node takes it.
    pub(super) async fn issue_token(
        &self,
        access: &Access,
        tenant: &Tenant,
    ) -> Result<String, Failure> {
        let (edge, expiry) =
            (&tenant.edge, (seconds_from_now(self.guard.token_lifetime) * 1000.0) as u64);
        let token = format!(
            "{}.{expiry}.{}{}",
            edge.tenant(),
            Uuid::new_v4().simple(),
            Uuid::new_v4().simple()
        );
        // Anyone gets in without it, so a stranger cannot fill the store with tokens.
        if access.tenant.is_none() && !access.is_admin {
            return Ok(token);
        }
        let (store, kind) = (edge.store(), edge.prefixed(TOKENS));
        let now = format!("{:020}", (seconds_from_now(Duration::ZERO) * 1000.0) as u64);
        for old in store.list_slots(&kind, "", 2).await?.into_iter().filter(|slot| slot.key < now) {
            if let Err(error) = store.delete_slot(&kind, &old.key, old.version).await {
                tracing::debug!(%error, "an expired token is left for later");
            }
        }
        store
            .write_slot(
                &kind,
                &slot_of(&token, expiry),
                None,
                serde_json::json!(access).to_string().as_bytes(),
            )
            .await?;
        Ok(token)
    }

    async fn holder_of_token(&self, token: &str) -> Result<Option<Access>, Failure> {
        let mut parts = token.split('.').filter(|_| token.len() <= TOKEN_BYTES);
        let (app, expiry) =
            (parts.next().map(|name| self.app.tenant(name)), parts.next().map(str::parse::<u64>));
        let (Some(Ok(app)), Some(Ok(expiry))) = (app, expiry) else { return Ok(None) };
        if expiry as f64 <= seconds_from_now(Duration::ZERO) * 1000.0 {
            return Ok(None);
        }
        let edge = Edge::peek(&app).await?;
        let slot = edge.store().read_slot(&edge.prefixed(TOKENS), &slot_of(token, expiry)).await?;
        Ok(slot.and_then(|slot| serde_json::from_slice(&slot.data).ok()))
    }

    pub(super) async fn enter(
        self: &Arc<Self>,
        access: Access,
        name: &str,
    ) -> Result<Tenant, Failure> {
        // Checked first, so that a caller does not learn which other tenants there are.
        if access.tenant.as_ref().is_some_and(|own| own != name) {
            return Err(Failure::forbidden("these credentials are for another context"));
        }
        let app = self.app.tenant(name)?;
        Ok(Tenant { edge: Edge::enter(&app).await?, app, access, shared: Arc::clone(self) })
    }
}

fn slot_of(token: &str, expiry: u64) -> String {
    let hash: String = Sha256::digest(token).iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{expiry:020}-{hash}")
}

/// A caller, inside the tenant that its request names.
pub(super) struct Tenant {
    pub shared: Arc<Shared>,
    pub access: Access,
    pub app: Dewdrop,
    pub edge: Edge,
}

impl FromRequestParts<Arc<Shared>> for Tenant {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Failure> {
        let access = shared.identify(&parts.headers, token_in(&parts.uri).as_deref(), None).await?;
        shared
            .enter(access, Parameters::from_request_parts(parts, shared).await?.text("context"))
            .await
    }
}

/// A browser's `EventSource` cannot set headers. A key is not taken this way, since URLs are logged.
fn token_in(uri: &Uri) -> Option<String> {
    let mut pairs = form_urlencoded::parse(uri.query()?.as_bytes());
    let token = pairs.find(|(name, _)| name == "token")?.1.into_owned();
    (token.split('.').count() == 3 && token.len() > 64).then_some(token)
}

impl Tenant {
    pub(super) fn allows(&self, action: Action, name: &str) -> bool {
        self.shared.guard.allows(&self.access, action, name)
    }

    pub(super) fn check(&self, action: Action, name: &str) -> Result<(), Failure> {
        if self.allows(action, name) {
            Ok(())
        } else {
            Err(Failure::forbidden(format!("this caller may not use {name:?} in that way")))
        }
    }

    /// A message's metadata: what the caller gave, who that is, and its trace.
    pub(super) fn metadata(
        &self,
        mut given: BTreeMap<String, String>,
        headers: &HeaderMap,
    ) -> Result<BTreeMap<String, String>, Failure> {
        if let Some(key) = given.keys().find(|key| Edge::is_reserved(key) || *key == CALLER) {
            return Err(Failure::invalid(format!(
                "the metadata key {key:?} is reserved; choose another"
            )));
        }
        // Left out quietly, such a header would lose its guarantee.
        let is_ours = |name: &str| name == "idempotency-key" || name.starts_with("axoniq-");
        if let Some(name) = headers
            .keys()
            .find(|name| is_ours(name.as_str()) && header(headers, name.as_str()).is_none())
        {
            return Err(Failure::invalid(format!("the header `{name}` is not UTF-8")));
        }
        given.insert(CALLER.to_owned(), self.access.user_name().unwrap_or("anonymous").to_owned());
        for name in ["traceparent", "tracestate"] {
            given.extend(
                header(headers, name)
                    .filter(|value| value.len() <= 512)
                    .map(|value| (name.to_owned(), value.to_owned())),
            );
        }
        Ok(given)
    }
}
