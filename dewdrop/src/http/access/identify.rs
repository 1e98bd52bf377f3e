//! Finds out who is calling, from a key, a token or the authenticator.

use std::panic::AssertUnwindSafe;

use axum::http::HeaderMap;
use futures_util::FutureExt;
use serde_json::Value;

use super::{Access, Credentials, credential, tokens};
use crate::http::failure::Failure;
use crate::http::input::header;
use crate::http::shared::Shared;

/// The values of the two headers that usually carry an API key or a token.
pub(in crate::http) fn secrets_in(headers: &HeaderMap) -> [Option<&str>; 2] {
    [header(headers, "x-api-key"), credential(headers, "bearer")]
}

/// What a request's credentials have turned out to be.
pub(in crate::http) struct Identity {
    pub access: Access,
    /// The token that has given the access, if one has.
    pub token: Option<String>,
}

impl From<Access> for Identity {
    fn from(access: Access) -> Self {
        Self { access, token: None }
    }
}

impl Shared {
    /// Finds a caller's access. `secret` is a key or a token from outside the usual headers, and
    /// `data` is the credentials in a deepstream request's body.
    pub(in crate::http) async fn identify(
        &self,
        headers: &HeaderMap,
        secret: Option<&str>,
        data: Option<Value>,
    ) -> Result<Identity, Failure> {
        self.recognise(headers, secret, data, true).await
    }

    /// As `identify`, but accepts no token, so that a token cannot be renewed forever.
    pub(in crate::http) async fn identify_afresh(
        &self,
        headers: &HeaderMap,
        data: Value,
    ) -> Result<Access, Failure> {
        Ok(self.recognise(headers, None, Some(data), false).await?.access)
    }

    /// The access of the first of `secrets` that is an API key or, with `takes_tokens`, a token.
    pub(in crate::http) async fn access_for_secret<const N: usize>(
        &self,
        secrets: [Option<&str>; N],
        takes_tokens: bool,
    ) -> Result<Option<Identity>, Failure> {
        for secret in secrets {
            let Some(secret) = secret else { continue };
            if let Some(access) = self.rules.access_for_key(secret) {
                return Ok(Some(access.clone().into()));
            }
            if takes_tokens && let Some(access) = self.access_for_token(secret).await? {
                return Ok(Some(Identity { access, token: Some(secret.to_owned()) }));
            }
        }
        Ok(None)
    }

    async fn recognise(
        &self,
        headers: &HeaderMap,
        secret: Option<&str>,
        data: Option<Value>,
        takes_tokens: bool,
    ) -> Result<Identity, Failure> {
        let in_data =
            ["apiKey", "token"].iter().find_map(|name| data.as_ref()?.get(name)?.as_str());
        let [key, bearer] = secrets_in(headers);
        let secrets = [key, bearer, secret, in_data];
        if let Some(identity) = self.access_for_secret(secrets, takes_tokens).await? {
            return Ok(identity);
        }
        let has_claim = self.claims_identity(headers, secrets, data.as_ref());
        if let Some(authenticate) = &self.rules.authenticator {
            let asked = AssertUnwindSafe(async {
                authenticate(Credentials { headers: headers.clone(), data }).await
            });
            match tokio::time::timeout(self.timeout, asked.catch_unwind()).await {
                Ok(Ok(Some(access))) => return self.rules.accept(access).map(Identity::from),
                Ok(Ok(None)) => {}
                // A 401 would make a client drop good credentials, and an open gateway would
                // take a user's command as a stranger's.
                outcome => {
                    let how = if outcome.is_ok() { "panicked" } else { "took too long" };
                    tracing::error!("the authenticator {how}");
                    return Err(Failure::busy("the credentials cannot be checked now"));
                }
            }
        }
        let is_anonymous = self.rules.is_open && !has_claim;
        is_anonymous.then(|| Access::ANONYMOUS.into()).ok_or_else(Failure::unauthorized)
    }

    /// Whether a request has credentials that are for this gateway to judge. If they are wrong, even
    /// an open gateway refuses them, since it would take a user's command as a stranger's.
    ///
    /// With no authenticator, a header may be meant for a proxy, and a password for nobody.
    fn claims_identity(
        &self,
        headers: &HeaderMap,
        secrets: [Option<&str>; 4],
        data: Option<&Value>,
    ) -> bool {
        let mut secrets = secrets.into_iter().flatten().filter(|secret| !secret.is_empty());
        let data = data.and_then(Value::as_object).into_iter().flatten();
        let mut fields = data.filter(|(name, _)| *name != "token").map(|(name, _)| name);
        if self.rules.authenticator.is_none() {
            return self.rules.has_keys()
                && (secrets.any(tokens::is_users) || fields.any(|name| name == "apiKey"));
        }
        secrets.any(|secret| !tokens::is_anonymous(secret))
            || fields.next().is_some()
            || (headers.contains_key("authorization") && credential(headers, "bearer").is_none())
    }
}
