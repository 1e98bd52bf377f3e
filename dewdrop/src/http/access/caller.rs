//! A known caller inside one tenant: its rights, its metadata and its memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};

use super::identify::Identity;
use super::{Access, Action};
use crate::__private::edge::{CALLER, Edge};
use crate::http::body::Admitted;
use crate::http::failure::Failure;
use crate::http::input::{context_in, header};
use crate::http::memory::{Holder, MemoryPermit, PAGE_BYTES, Reservation};
use crate::http::shared::Shared;
use crate::{AnyEvent, Dewdrop, Error};

/// A caller, inside the tenant that its request names.
pub(in crate::http) struct Caller {
    pub shared: Arc<Shared>,
    pub access: Access,
    pub app: Dewdrop,
    pub edge: Edge,
    pub holder: Holder,
    /// The token from `/api/auth` that has given the access, if one has.
    pub token: Option<String>,
}

impl Shared {
    pub(in crate::http) async fn enter(
        self: &Arc<Self>,
        access: Access,
        name: &str,
    ) -> Result<Caller, Failure> {
        // The caller's tenant is checked first, so that it does not learn which other tenants
        // exist.
        if access.tenant.as_ref().is_some_and(|own| own != name) {
            return Err(Failure::forbidden("these credentials are for another context"));
        }
        let app = self.app.tenant(name)?;
        let edge = Edge::enter(&app).await?;
        let holder = self.memory.holder(&access, name);
        Ok(Caller { edge, app, access, holder, shared: Arc::clone(self), token: None })
    }
}

impl FromRequestParts<Arc<Shared>> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Failure> {
        let in_url = token_in(&parts.uri);
        let Identity { access, token } =
            shared.identify(&parts.headers, in_url.as_deref(), None).await?;
        Ok(Self { token, ..shared.enter(access, &context_in(parts).await?).await? })
    }
}

/// The token in a URL's query string, for a browser's `EventSource`, which cannot set headers. An
/// API key is not accepted there, since URLs are logged.
fn token_in(uri: &Uri) -> Option<String> {
    let mut pairs = form_urlencoded::parse(uri.query()?.as_bytes());
    let token = pairs.find(|(name, _)| name == "token")?.1.into_owned();
    (token.split('.').count() == 3 && token.len() > 64).then_some(token)
}

impl Caller {
    pub(in crate::http) fn allows(&self, action: Action, name: &str) -> bool {
        self.shared.rules.allows(&self.access, action, name)
    }

    /// Whether the caller may read an event. The right to the event's aggregate is checked
    /// separately.
    pub(in crate::http) fn may_read(&self, event: &AnyEvent) -> bool {
        self.edge.wire_name(event).is_some_and(|name| self.allows(Action::ReadEvent, name))
            && self.shared.rules.shows(&self.access, event)
    }

    pub(in crate::http) fn check(&self, action: Action, name: &str) -> Result<(), Failure> {
        if self.allows(action, name) {
            Ok(())
        } else {
            Err(Failure::forbidden(format!("this caller may not use {name:?} in that way")))
        }
    }

    /// The name that handlers know the caller by.
    pub(in crate::http) fn name(&self) -> &str {
        self.access.user_name().unwrap_or("anonymous")
    }

    pub(in crate::http) async fn receive(
        &self,
        body: Body,
        limit: usize,
    ) -> Result<Admitted, Failure> {
        let body = self.shared.receive(self.holder, body, limit).await?;
        self.shared.admit(self.holder, body).await
    }

    /// Waits for the memory to read one page from the store.
    pub(in crate::http) async fn page(&self) -> Result<MemoryPermit, Error> {
        self.shared.memory.pages.permit(self.holder, PAGE_BYTES).await
    }

    /// An empty reservation for an answer's memory.
    pub(in crate::http) fn reservation(&self) -> Reservation {
        self.shared.memory.answers.reservation(self.holder)
    }

    /// A message's metadata: what the caller gave, what is known of the caller, and its trace.
    pub(in crate::http) fn metadata(
        &self,
        mut given: BTreeMap<String, String>,
        headers: &HeaderMap,
    ) -> Result<BTreeMap<String, String>, Failure> {
        let reserved = &self.shared.rules.reserved;
        let is_reserved = |key: &str| {
            Edge::is_reserved(key) || key.eq_ignore_ascii_case(CALLER) || reserved.contains(key)
        };
        if let Some(key) = given.keys().find(|key| is_reserved(key)) {
            return Err(Failure::invalid(format!(
                "the metadata key {key:?} is reserved; choose another"
            )));
        }
        // Ignoring an unreadable header would silently drop its guarantee, such as idempotency.
        let is_ours = |name: &str| name == "idempotency-key" || name.starts_with("axoniq-");
        if let Some(name) = headers
            .keys()
            .find(|name| is_ours(name.as_str()) && header(headers, name.as_str()).is_none())
        {
            return Err(Failure::invalid(format!("the header `{name}` is not UTF-8")));
        }
        given.extend(self.access.metadata.clone());
        given.insert(CALLER.to_owned(), self.name().to_owned());
        for name in ["traceparent", "tracestate"].into_iter().filter(|name| !is_reserved(name)) {
            given.extend(
                header(headers, name)
                    .filter(|value| value.len() <= 512)
                    .map(|value| (name.to_owned(), value.to_owned())),
            );
        }
        Ok(given)
    }
}
