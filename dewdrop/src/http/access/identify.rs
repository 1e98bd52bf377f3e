//! Finds out who is calling, from a key, a token or the authenticator.

use std::panic::AssertUnwindSafe;

use axum::http::HeaderMap;
use futures_util::FutureExt;
use serde_json::Value;

use super::{Access, Credentials, credential};
use crate::http::failure::Failure;
use crate::http::input::header;
use crate::http::shared::Shared;

/// The values of the two headers that usually carry an API key or a token.
pub(in crate::http) fn secrets_in(headers: &HeaderMap) -> [Option<&str>; 2] {
    [header(headers, "x-api-key"), credential(headers, "bearer")]
}

impl Shared {
    /// Finds a caller's access. `secret` is a key or a token from outside the usual headers, and
    /// `data` is the credentials in a deepstream request's body.
    pub(in crate::http) async fn identify(
        &self,
        headers: &HeaderMap,
        secret: Option<&str>,
        data: Option<Value>,
    ) -> Result<Access, Failure> {
        self.recognise(headers, secret, data, true).await
    }

    /// As `identify`, but accepts no token, so that a token cannot be renewed forever.
    pub(in crate::http) async fn identify_afresh(
        &self,
        headers: &HeaderMap,
        data: Value,
    ) -> Result<Access, Failure> {
        self.recognise(headers, None, Some(data), false).await
    }

    /// The access of the first of `secrets` that is an API key or, with `takes_tokens`, a token.
    pub(in crate::http) async fn access_for_secret<const N: usize>(
        &self,
        secrets: [Option<&str>; N],
        takes_tokens: bool,
    ) -> Result<Option<Access>, Failure> {
        for secret in secrets {
            let Some(secret) = secret else { continue };
            if let Some(access) = self.rules.access_for_key(secret) {
                return Ok(Some(access.clone()));
            }
            if takes_tokens && let Some(access) = self.access_for_token(secret).await? {
                return Ok(Some(access));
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
    ) -> Result<Access, Failure> {
        let in_data =
            ["apiKey", "token"].iter().find_map(|name| data.as_ref()?.get(name)?.as_str());
        let [key, bearer] = secrets_in(headers);
        if let Some(access) =
            self.access_for_secret([key, bearer, secret, in_data], takes_tokens).await?
        {
            return Ok(access);
        }
        if let Some(authenticate) = &self.rules.authenticator {
            let asked = AssertUnwindSafe(async {
                authenticate(Credentials { headers: headers.clone(), data }).await
            });
            match tokio::time::timeout(self.timeout, asked.catch_unwind()).await {
                Ok(Ok(Some(access))) => return self.rules.accept(access),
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
        self.rules.is_open.then_some(Access::ANONYMOUS).ok_or_else(Failure::unauthorized)
    }
}
