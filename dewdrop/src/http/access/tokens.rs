//! The tokens that `/api/auth` gives.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::{Access, Caller};
use crate::__private::edge::{Edge, TOKENS};
use crate::Uuid;
use crate::http::failure::Failure;
use crate::http::input::seconds_from_now;
use crate::http::shared::Shared;

const TOKEN_BYTES: usize = 200;

impl Shared {
    /// A token is `tenant.expiry.random`. Its hash is the key of a slot in that tenant's store, so
    /// every node accepts the token.
    pub(in crate::http) async fn issue_token(
        &self,
        access: &Access,
        caller: &Caller,
    ) -> Result<String, Failure> {
        let edge = &caller.edge;
        let expiry = (seconds_from_now(self.rules.token_lifetime) * 1000.0) as u64;
        let token = format!(
            "{}.{expiry}.{}{}",
            edge.tenant(),
            Uuid::new_v4().simple(),
            Uuid::new_v4().simple()
        );
        // An anonymous caller gets in with no token. Its token is not stored, so that strangers
        // cannot fill the store.
        if access.tenant.is_none() && !access.is_admin {
            return Ok(token);
        }
        let store = edge.store();
        let kind = edge.prefixed(TOKENS);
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

    pub(super) async fn access_for_token(&self, token: &str) -> Result<Option<Access>, Failure> {
        let mut parts = token.split('.').filter(|_| token.len() <= TOKEN_BYTES);
        let app = parts.next().map(|name| self.app.tenant(name));
        let expiry = parts.next().map(str::parse::<u64>);
        let (Some(Ok(app)), Some(Ok(expiry))) = (app, expiry) else { return Ok(None) };
        if expiry as f64 <= seconds_from_now(Duration::ZERO) * 1000.0 {
            return Ok(None);
        }
        let edge = Edge::peek(&app).await?;
        let slot = edge.store().read_slot(&edge.prefixed(TOKENS), &slot_of(token, expiry)).await?;
        Ok(slot.and_then(|slot| serde_json::from_slice(&slot.data).ok()))
    }
}

/// The key of a token's slot. The expiry comes first, so that expired tokens are listed first.
fn slot_of(token: &str, expiry: u64) -> String {
    let hash: String = Sha256::digest(token).iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{expiry:020}-{hash}")
}
