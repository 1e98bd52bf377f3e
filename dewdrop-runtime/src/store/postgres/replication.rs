//! Makes sure that the synchronous standby has what an application is shown.
//!
//! A commit becomes visible before the standby has it if its wait is cancelled, or if the primary
//! restarts. The standby takes commits in order, so a later write that it answers proves all before.

use futures_util::FutureExt;

use super::check::Checked;
use super::database::Database;
use crate::store::StoreError;
use crate::store::kinds::CONFIRMATION;
use crate::store::tail::{SeenEvent, ServerId};

impl Database {
    /// Returns once the standby has all that could be read before. `read_from` is the server on
    /// which that was read, if it is known.
    pub(super) async fn confirm(&self, read_from: Option<ServerId>) -> Result<(), StoreError> {
        let write = async {
            let mut single = self.for_write().await?;
            let Checked { server, newest, .. } = single.checked;
            if read_from.is_some_and(|id| id != server.id) {
                return Err(StoreError::Failed("another server has taken over".to_owned()));
            }
            // A commit waits only if it has written something, and this leaves nothing behind.
            let slots = format!("{}.dewdrop_slots", self.schema);
            let key = crate::random::id();
            let sql = format!(
                "INSERT INTO {slots} VALUES ('{CONFIRMATION}', '{key}', 0, ''); \
                 DELETE FROM {slots} WHERE kind = '{CONFIRMATION}' AND key = '{key}'"
            );
            let client = single.checkout.client.clone();
            let write = async {
                if server.waits_for_standby { client.batch_execute(&sql).await } else { Ok(()) }
            };
            single.commit(write).await?;
            newest.inspect(|newest| self.guard.note_replicated(newest.position));
            Ok(())
        };
        write.boxed().await.map_err(|error| {
            StoreError::OutcomeUnknown(format!(
                "what the store holds is not known to outlast a failover: {error}"
            ))
        })
    }

    /// Comes before the events up to `newest` are shown. `checked` is from the read's connection.
    pub(super) async fn before_showing(
        &self,
        checked: &Checked,
        newest: Option<SeenEvent>,
    ) -> Result<(), StoreError> {
        let Some(newest) = newest else { return Ok(()) };
        // A tool shows the log as it is, and a node that cannot write acknowledges nothing.
        let must_confirm = checked.server.waits_for_standby
            && checked.may_write
            && self.guard.is_armed()
            && self.guard.replicated() < newest.position;
        if must_confirm {
            self.confirm(Some(checked.server.id)).await?;
            self.guard.note_replicated(newest.position);
        }
        self.guard.note(checked.server.id, newest);
        Ok(())
    }

    /// Notes an event whose own commit has succeeded.
    pub(super) fn note_stored(&self, server: ServerId, event: SeenEvent) {
        self.guard.note_replicated(event.position);
        self.guard.note(server, event);
    }
}
