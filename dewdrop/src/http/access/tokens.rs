//! The tokens that `/api/auth` gives.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::{Access, Caller};
use crate::__private::edge::{Edge, SlotPages, TOKENS};
use crate::http::failure::Failure;
use crate::http::input::seconds_from_now;
use crate::http::shared::Shared;
use crate::store::{Slot, StoreError};
use crate::{Dewdrop, Error, Uuid};

const TOKEN_BYTES: usize = 200;
const RANDOM_DIGITS: usize = 64;
/// What an anonymous caller's token has in place of random digits.
const ANONYMOUS: &str = "0000000000000000000000000000000000000000000000000000000000000000";
const PAGE_SLOTS: usize = 256;
/// The token of a live stream is not looked up more often than this.
const LEAST_PAUSE: Duration = Duration::from_millis(100);

/// The parts of a token's text.
struct Token<'a> {
    tenant: &'a str,
    expiry: u64,
    random: &'a str,
}

impl<'a> Token<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (tenant, rest) = text.split_once('.').filter(|_| text.len() <= TOKEN_BYTES)?;
        let (expiry, random) = rest.split_once('.')?;
        (random.len() == RANDOM_DIGITS).then_some(Self {
            tenant,
            expiry: expiry.parse().ok()?,
            random,
        })
    }
}

/// Whether `secret` has the form of a token that was given to a known caller.
pub(super) fn is_users(secret: &str) -> bool {
    Token::parse(secret).is_some_and(|token| token.random != ANONYMOUS)
}

pub(in crate::http) fn is_token(secret: &str) -> bool {
    Token::parse(secret).is_some()
}

pub(super) fn is_anonymous(secret: &str) -> bool {
    Token::parse(secret).is_some_and(|token| token.random == ANONYMOUS)
}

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
        // An anonymous caller gets in with no token. Its token is not stored, so that strangers
        // cannot fill the store.
        if access.tenant.is_none() && !access.is_admin {
            return Ok(format!("{}.{expiry}.{ANONYMOUS}", edge.tenant()));
        }
        let [first, second] = [Uuid::new_v4().simple(), Uuid::new_v4().simple()];
        let token = format!("{}.{expiry}.{first}{second}", edge.tenant());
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
        Ok(find(&self.app, token).await?.and_then(|(_, slot)| access_in(&slot)))
    }

    /// Returns once `token` has expired or is revoked, on any node. A failing store says neither.
    pub(in crate::http) async fn until_invalid(&self, token: &str) {
        loop {
            tokio::time::sleep(self.timeout.max(LEAST_PAUSE)).await;
            match find(&self.app, token).await {
                Ok(None) => return,
                Ok(Some(_)) => {}
                Err(error) => tracing::debug!(%error, "a live stream's token is checked later"),
            }
        }
    }
}

/// The slot of a token that is valid, with its tenant.
async fn find(app: &Dewdrop, text: &str) -> Result<Option<(Edge, Slot)>, Error> {
    let is_live = |token: &Token| token.expiry as f64 > seconds_from_now(Duration::ZERO) * 1000.0;
    let Some(token) = Token::parse(text).filter(is_live) else { return Ok(None) };
    let Ok(app) = app.tenant(token.tenant) else { return Ok(None) };
    let edge = Edge::peek(&app).await?;
    let slot = edge.store().read_slot(&edge.prefixed(TOKENS), &slot_of(text, token.expiry)).await?;
    Ok(slot.map(|slot| (edge, slot)))
}

fn access_in(slot: &Slot) -> Option<Access> {
    serde_json::from_slice(&slot.data).ok()
}

/// Gives whether it was this call that deleted the token's slot.
async fn delete(edge: &Edge, slot: &Slot) -> Result<bool, Error> {
    match edge.store().delete_slot(&edge.prefixed(TOKENS), &slot.key, slot.version).await {
        Ok(()) => Ok(true),
        // A token's slot is never rewritten, so another call has deleted it.
        Err(StoreError::SlotChanged) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

pub(in crate::http) async fn revoke(app: &Dewdrop, token: &str) -> Result<bool, Error> {
    match find(app, token).await? {
        Some((edge, slot)) => delete(&edge, &slot).await,
        None => Ok(false),
    }
}

/// `app` is the handle of one tenant.
pub(in crate::http) async fn revoke_all_of(app: &Dewdrop, user: &str) -> Result<usize, Error> {
    let edge = Edge::peek(app).await?;
    let (store, kind) = (edge.store(), &edge.prefixed(TOKENS));
    let mut pages = SlotPages { store, kind, from: Some(String::new()), size: PAGE_SLOTS };
    let mut count = 0;
    while let Some(page) = pages.next().await? {
        for slot in page {
            if access_in(&slot).is_some_and(|access| access.user_name() == Some(user)) {
                count += usize::from(delete(&edge, &slot).await?);
            }
        }
    }
    Ok(count)
}

/// The key of a token's slot. The expiry comes first, so that expired tokens are listed first.
fn slot_of(token: &str, expiry: u64) -> String {
    let hash: String = Sha256::digest(token).iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{expiry:020}-{hash}")
}
