//! Controls a gateway while it serves.

use std::fmt;

use tokio::sync::watch;

use super::access::tokens;
use crate::{Dewdrop, Error};

/// Ends a gateway's live streams and revokes its tokens. [`Gateway::handle`](super::Gateway::handle)
/// gives one, and clones share the gateway.
#[derive(Clone)]
pub struct GatewayHandle {
    pub(super) app: Dewdrop,
    /// Becomes `true` when the streams are to end.
    pub(super) is_ending: watch::Sender<bool>,
}

impl GatewayHandle {
    /// Ends every live stream of this gateway, and answers requests for new ones with a 503. Other
    /// requests go on. Call this when a graceful shutdown begins, which open streams would hold up.
    pub fn end_streams(&self) {
        self.is_ending.send_replace(true);
    }

    /// Revokes a token from `/api/auth`, on every node. Gives whether it was valid until then.
    ///
    /// # Errors
    /// If the store fails. The token may then still be valid.
    pub async fn revoke_token(&self, token: &str) -> Result<bool, Error> {
        tokens::revoke(&self.app, token).await
    }

    /// Revokes every token that `user` has got by signing in to `tenant`, on every node, and gives
    /// their number. With no tenants, the name is `"default"`.
    ///
    /// Make the authenticator refuse the user first, or the user can get a new one.
    ///
    /// # Errors
    /// If there is no such tenant, or the store fails. Some tokens may then still be valid.
    pub async fn revoke_tokens_of(&self, tenant: &str, user: &str) -> Result<usize, Error> {
        tokens::revoke_all_of(&self.app.tenant(tenant)?, user).await
    }
}

impl fmt::Debug for GatewayHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GatewayHandle").finish_non_exhaustive()
    }
}
