//! The gateway's keys, its authenticator and its hooks.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;
use std::time::Duration;

use axum::http::StatusCode;
use futures_util::future::BoxFuture;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Access, Action, Credentials};
use crate::http::failure::Failure;
use crate::{AnyEvent, ErrorKind};

type Authenticator = Box<dyn Fn(Credentials) -> BoxFuture<'static, Option<Access>> + Send + Sync>;
type Hook = Box<dyn Fn(&Access, Action, &str) -> bool + Send + Sync>;
type EventHook = Box<dyn Fn(&Access, &AnyEvent) -> bool + Send + Sync>;

pub(in crate::http) struct AccessRules {
    /// Each API key's hash and access. Comparing hashes does not reveal even a key's length.
    keys: Vec<([u8; 32], Access)>,
    pub authenticator: Option<Authenticator>,
    pub hook: Option<Hook>,
    pub event_hook: Option<EventHook>,
    pub is_open: bool,
    pub token_lifetime: Duration,
    pub reserved: ReservedKeys,
    warned_of_no_name: Once,
}

/// The metadata keys that no caller can set. `None` until the program reserves any, if only an
/// empty list, so that the gateway can warn a program that has not considered them.
#[derive(Clone, Default)]
pub(in crate::http) struct ReservedKeys(Option<BTreeSet<String>>);

impl ReservedKeys {
    pub(in crate::http) fn add<'a>(&mut self, keys: impl IntoIterator<Item = &'a str>) {
        self.0.get_or_insert_default().extend(keys.into_iter().map(str::to_owned));
    }

    /// Case is ignored, as a handler in another language may ignore it.
    pub(in crate::http) fn contains(&self, key: &str) -> bool {
        self.0.iter().flatten().any(|reserved| reserved.eq_ignore_ascii_case(key))
    }
}

impl Default for AccessRules {
    fn default() -> Self {
        Self {
            keys: Vec::new(),
            authenticator: None,
            hook: None,
            event_hook: None,
            is_open: false,
            token_lifetime: Duration::from_secs(24 * 3600),
            reserved: ReservedKeys::default(),
            warned_of_no_name: Once::new(),
        }
    }
}

impl AccessRules {
    pub(in crate::http) fn add_key(&mut self, secret: &str, access: Access) {
        if secret.trim().is_empty() {
            return tracing::error!("an empty API key is left out");
        }
        let user = access.user.clone().unwrap_or_else(|| format!("key-{}", self.keys.len() + 1));
        access.metadata.keys().for_each(|key| self.reserved.add([&**key]));
        self.keys.push((Sha256::digest(secret.trim()).into(), access.user(user)));
    }

    pub(in crate::http) fn warn_of_open_metadata(&self) {
        let has_users = self.is_open
            || self.authenticator.is_some()
            || self.keys.iter().any(|(_, access)| !access.is_admin);
        if has_users && self.reserved.0.is_none() {
            tracing::warn!(
                "callers of the gateway can set any metadata but `caller`; name the keys that \
                 interceptors and handlers trust, such as a role, with `Gateway::reserve_metadata`, \
                 or give it `[]` if there are none"
            );
        }
    }

    /// Refuses a request if the gateway has no key, has no authenticator, and is not open.
    pub(in crate::http) fn check_is_configured(&self) -> Result<(), Failure> {
        if self.is_open || self.authenticator.is_some() || !self.keys.is_empty() {
            return Ok(());
        }
        let message =
            "this gateway is closed; give it `.api_key(..)`, `.authenticator(..)` or `.open()`";
        Err(Failure { message: message.to_owned(), ..Failure::unauthorized() })
    }

    /// Checks what the authenticator has answered.
    pub(super) fn accept(&self, access: Access) -> Result<Access, Failure> {
        // A key that is not reserved could be forged by any caller for whom the authenticator does
        // not set it.
        if let Some(key) = access.metadata.keys().find(|key| !self.reserved.contains(key)) {
            tracing::error!(
                key,
                "the authenticator sets metadata that callers can forge; add the key to \
                 `Gateway::reserve_metadata`"
            );
            return Err(Failure::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                ErrorKind::Configuration.code(),
                "the gateway is set up wrongly; the server's log has the cause",
            ));
        }
        if access.user.is_none() {
            self.warned_of_no_name.call_once(|| {
                tracing::warn!(
                    "the authenticator names no user, so its callers share their idempotency keys \
                     and their part of the memory; add `.user(..)` to its `Access`"
                );
            });
        }
        Ok(access)
    }

    pub(super) fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    pub(super) fn access_for_key(&self, secret: &str) -> Option<&Access> {
        let hash = Sha256::digest(secret);
        self.keys.iter().fold(
            None,
            |found, (key, access)| if key.ct_eq(&hash).into() { Some(access) } else { found },
        )
    }

    pub(super) fn shows(&self, access: &Access, event: &AnyEvent) -> bool {
        self.event_hook.as_ref().is_none_or(|hook| {
            catch_unwind(AssertUnwindSafe(|| hook(access, event))).unwrap_or(false)
        })
    }

    pub(in crate::http) fn allows(&self, access: &Access, action: Action, name: &str) -> bool {
        self.hook.as_ref().is_none_or(|hook| {
            catch_unwind(AssertUnwindSafe(|| hook(access, action, name))).unwrap_or(false)
        })
    }
}
