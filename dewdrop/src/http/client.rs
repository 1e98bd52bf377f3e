//! Sends commands and queries to another service, whose handlers this one does not link.

use std::fmt;
use std::time::Duration;

use axum::http::HeaderValue;
use reqwest::Url;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::OnceCell;

use super::input::header;
use super::synapse::message::RECEIPT_HEADERS;
use crate::__private::edge::exposure::plural;
use crate::__private::{Form, in_form};
use crate::{Command, Error, ErrorKind, Exposed, MessageKind, Position, Validator};

const REPLY_BYTES: usize = 64 << 20;
/// The error kinds that the client passes on unchanged. `ShutDown` is not among them, since another
/// service's shutdown is only an outage to this service.
const KINDS: [ErrorKind; 15] = {
    use ErrorKind::*;
    [
        AlreadyExists,
        Configuration,
        Conflict,
        Cycle,
        Decoding,
        Encoding,
        Handler,
        Invalid,
        NotFound,
        OutcomeUnknown,
        Refused,
        Rejected,
        Stopped,
        Store,
        TimedOut,
    ]
};

/// A client of another service's gateway. It never sends a call twice.
///
/// An error keeps the kind that it had in the other service, and violations come as
/// `ValidationErrors` through [`Error::downcast_ref`].
#[derive(Clone)]
pub struct Client {
    url: String,
    tenant: String,
    key: Option<String>,
    timeout: Duration,
    transport: std::sync::Arc<OnceCell<reqwest::Client>>,
}

/// The receipt for a command that another service has stored.
#[derive(Clone, Debug)]
pub struct Receipt<R> {
    reply: R,
    position: Position,
    is_duplicate: bool,
}

impl<R> Receipt<R> {
    /// The handler's reply.
    pub fn reply(&self) -> &R {
        &self.reply
    }

    /// The command's position in the other service's log, for [`Client::execute_query_after`].
    pub fn position(&self) -> Position {
        self.position
    }

    /// Whether this is the receipt of an earlier command with the same idempotency key.
    pub fn is_duplicate(&self) -> bool {
        self.is_duplicate
    }
}

/// Builds an HTTP client that follows no redirect, uses no proxy, and retries nothing.
pub(super) async fn transport() -> Result<reqwest::Client, Error> {
    let builder = || {
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        // A server closes an idle connection after some seconds, and a call that is sent on it at
        // that moment is lost. So the client drops idle connections sooner.
        builder.no_proxy().retry(reqwest::retry::never()).pool_idle_timeout(Duration::from_secs(2))
    };
    let build = move || {
        builder().build().or_else(|error| {
            tracing::warn!(
                ?error,
                "no root certificates could be loaded, so only `http://` calls work"
            );
            builder().tls_certs_only([]).build()
        })
    };
    // Building the client blocks, since it reads certificates from files.
    let built = tokio::task::spawn_blocking(build).await.map_err(|error| error.to_string());
    built.and_then(|built| built.map_err(|error| error.to_string())).map_err(|cause| {
        Error::new(ErrorKind::Configuration, format!("cannot make an HTTP client: {cause}"))
    })
}

impl Client {
    /// A client of the gateway at `url`, for the tenant `default`.
    pub fn new(url: impl Into<String>) -> Self {
        let tenant = "default".to_owned();
        let timeout = Duration::from_secs(60);
        Self { url: url.into(), tenant, key: None, timeout, transport: std::sync::Arc::default() }
    }

    /// The key to send.
    #[must_use]
    pub fn api_key(self, secret: impl Into<String>) -> Self {
        Self { key: Some(secret.into()), ..self }
    }

    /// The tenant or context to call.
    #[must_use]
    pub fn tenant(self, name: impl Into<String>) -> Self {
        Self { tenant: name.into(), ..self }
    }

    /// How long a call may take. The default is 60 s.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sends a command whose handler replies with an `R`, or with `()`.
    ///
    /// # Errors
    /// With [`ErrorKind::OutcomeUnknown`] if no answer came, and with [`ErrorKind::Handler`] if the
    /// handler failed, perhaps after it had acted. After those errors, retry only with an
    /// idempotency key.
    pub async fn execute_command<R: DeserializeOwned>(
        &self,
        command: &(impl Command + Exposed),
    ) -> Result<Receipt<R>, Error> {
        self.call(MessageKind::Command, command, None).await
    }

    /// As [`Client::execute_command`], with an idempotency key that makes a retry safe.
    ///
    /// # Errors
    /// As [`Client::execute_command`].
    pub async fn execute_command_once<R: DeserializeOwned>(
        &self,
        command: &(impl Command + Exposed),
        key: &str,
    ) -> Result<Receipt<R>, Error> {
        self.call(MessageKind::Command, command, Some(("idempotency-key", key))).await
    }

    /// Asks a query whose answer is an `A`.
    ///
    /// # Errors
    /// If the query is refused, or fails.
    pub async fn execute_query<A: DeserializeOwned>(
        &self,
        query: &impl Exposed,
    ) -> Result<A, Error> {
        self.execute_query_after(query, Position::START).await
    }

    /// As [`Client::execute_query`], with an answer that reflects the other service's log up to
    /// `position`.
    ///
    /// # Errors
    /// As [`Client::execute_query`].
    pub async fn execute_query_after<A: DeserializeOwned>(
        &self,
        query: &impl Exposed,
        position: Position,
    ) -> Result<A, Error> {
        Ok(self
            .call(MessageKind::Query, query, Some(("dewdrop-after", &position.to_string())))
            .await?
            .reply)
    }

    async fn call<M: Exposed, R: DeserializeOwned>(
        &self,
        kind: MessageKind,
        message: &M,
        extra: Option<(&str, &str)>,
    ) -> Result<Receipt<R>, Error> {
        let name = M::WIRE_NAME;
        let error = |kind, why: &dyn fmt::Display| {
            Error::new(kind, format!("the call of `{name}` failed: {why}"))
        };
        let not_http = || error(ErrorKind::Configuration, &"the client's URL is not an HTTP URL");
        let mut url = Url::parse(&self.url).map_err(|_| not_http())?;
        url.path_segments_mut().map_err(|()| not_http())?.pop_if_empty().extend([
            "v1",
            "contexts",
            &self.tenant,
            plural(kind),
            name,
        ]);
        let body = in_form(Form::Request, || serde_json::to_vec(message))
            .map_err(|cause| error(ErrorKind::Encoding, &cause))?;
        let mut request = self
            .transport
            .get_or_try_init(transport)
            .await?
            .post(url)
            .timeout(self.timeout)
            .body(body);
        let headers = [("content-type", "application/json")]
            .into_iter()
            .chain(self.key.as_deref().map(|key| ("x-api-key", key)));
        for (name, value) in headers.chain(extra) {
            let mut value = HeaderValue::from_bytes(value.as_bytes())
                .map_err(|_| error(ErrorKind::Invalid, &"a key holds a control character"))?;
            value.set_sensitive(true);
            request = request.header(name, value);
        }
        // A command that was sent and got no verdict may have been stored.
        let unknown =
            if kind == MessageKind::Command { ErrorKind::OutcomeUnknown } else { ErrorKind::Store };
        let lost = |cause: reqwest::Error| {
            error(if cause.is_connect() { ErrorKind::Store } else { unknown }, &cause.without_url())
        };
        let mut response = request.send().await.map_err(lost)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(lost)? {
            body.extend_from_slice(&chunk);
            if body.len() > REPLY_BYTES {
                return Err(error(
                    unknown,
                    &format_args!("the reply has more than {REPLY_BYTES} bytes"),
                ));
            }
        }
        if !response.status().is_success() {
            let failure = serde_json::from_slice(&body).ok().and_then(|json| failure_in(&json));
            return Err(failure.unwrap_or_else(|| error(unknown, &response.status())));
        }
        let reply = serde_json::from_slice(if body.is_empty() { b"null" } else { &body });
        let [position, _, duplicate] = RECEIPT_HEADERS.map(|name| header(response.headers(), name));
        Ok(Receipt {
            reply: reply.map_err(|cause| {
                Error::new(
                    ErrorKind::Decoding,
                    format!("`{name}` succeeded, but its reply is of another type: {cause}"),
                )
            })?,
            position: position.and_then(|text| text.parse::<u64>().ok()).unwrap_or_default().into(),
            is_duplicate: duplicate == Some("true"),
        })
    }
}

/// The error that a gateway's error response stands for, or `None` if its code is unknown.
fn failure_in(json: &Value) -> Option<Error> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let details = json["details"].as_array().into_iter().flatten();
    let violations = details.fold(Validator::new(), |all, one| {
        all.rule(text(&one["field"]), false, text(&one["message"]))
    });
    if let Err(violations) = violations.validate() {
        return Some(violations.into());
    }
    let kind = match json["code"].as_str()? {
        "unauthorized" => ErrorKind::Refused,
        "no_handler" => ErrorKind::NotFound,
        "busy" | "shut_down" | "too_slow" => ErrorKind::Store,
        "too_large" | "unsupported_media_type" => ErrorKind::Invalid,
        // A code from a later release says nothing of whether the command was stored.
        code => KINDS.into_iter().find(|kind| kind.code() == code)?,
    };
    Some(Error::new(kind, text(&json["message"])))
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("tenant", &self.tenant).finish_non_exhaustive()
    }
}
