//! An engine's part in erasure: it erases, follows other nodes' erasures, and finishes any that were
//! cut short.

use std::sync::Arc;

use super::Engine;
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::message::Metadata;
use crate::message::personal::IS_ENABLED;
use crate::message::personal::cache::KEY_LEASE;

impl Engine {
    /// Gives whether the subject had a key.
    pub(crate) async fn erase(&self, subject: String, metadata: Metadata) -> Result<bool, Error> {
        let services = Arc::clone(&self.services);
        // In a task of its own, the erasure goes on if the caller gives up.
        let task = self.services.writers.spawn(async move {
            let outcome = services.keyring.erase(&subject, &metadata).await;
            services.feed.acknowledge(services.keyring.last_erasure());
            outcome
        });
        task.await.map_err(|error| {
            let message = format!("an erasure did not finish: {error}; repeat the call");
            Error::new(ErrorKind::OutcomeUnknown, message)
        })?
    }

    /// Finishes what an earlier run has left, and starts the tasks that do so from now on.
    pub(super) async fn follow_erasures(self: &Arc<Self>) {
        if !IS_ENABLED {
            return;
        }
        let keyring = &self.services.keyring;
        if keyring.is_in_use()
            && let Err(error) = keyring.confirm_import().await
        {
            tracing::warn!(%error, "cannot note that the keys of an import have been found");
        }
        if let Err(error) = keyring.finish().await {
            tracing::warn!(%error, "an erasure is not finished, so its key may still be stored");
        }
        let engine = Arc::clone(self);
        self.services.follow(async move {
            let keyring = &engine.services.keyring;
            keyring.wait_for_ring().await;
            engine.watch_store();
            tokio::join!(engine.keep_keys_fresh(), keyring.keep_finishing());
        });
    }

    /// Looks for erasures whenever the log grows. Values that are in memory already are then erased
    /// with no call to prompt it, and under load no call waits for a look.
    async fn keep_keys_fresh(&self) {
        let (keyring, feed) = (&self.services.keyring, &self.services.feed);
        let mut backoff = Backoff::for_outage();
        loop {
            let head = feed.head();
            if let Err(error) = keyring.check_now().await {
                // The feed's poll warns of the outage, and each call that needs a key fails.
                tracing::debug!(%error, "cannot look for erasures");
                backoff.pause().await;
                continue;
            }
            backoff = Backoff::for_outage();
            tokio::time::sleep(KEY_LEASE / 2).await;
            feed.wait_past(head).await;
        }
    }
}
