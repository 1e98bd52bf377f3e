//! Readies a processor at start-up.

use std::sync::Arc;

use super::control::Cut;
use super::ledger::Ledger;
use super::runner::Runner;
use crate::error::Error;
use crate::handler::context::Host;
use crate::message::position::Position;

impl Runner {
    /// Fixes where a new processor starts, and sets up a model's tables.
    pub(crate) async fn prepare(&self, host: &Arc<dyn Host>) -> Result<(), Error> {
        let (table, slot, feed) = (self.consumer.transactional(), &self.ledger, &self.source.feed);
        if slot.shelf.read(&slot.key).await?.is_none() {
            let start =
                if self.starts_at_end { feed.refresh_head().await? } else { Position::START };
            if table.is_some_and(|table| !Arc::ptr_eq(table.store(), &self.services.store))
                && feed.head() > start
            {
                tracing::warn!(
                    model = &*self.name,
                    "its database has no checkpoint, so it is built from the log's start"
                );
            }
            slot.shelf
                .create(&slot.key, &Ledger::new(self.segments, start, table.is_some()))
                .await?;
        }
        let ledger = slot.read().await?;
        // A processor that follows another context can be reset, so it only stalls.
        if self.context.is_none() && self.is_past_the_end(ledger.position()).await? {
            return Err(Error::configuration(format!(
                "its checkpoint, {}, is past the end of this log; give it the store that it was \
                 built from, or an empty database",
                ledger.position()
            )));
        }
        if ledger.declared != self.segments {
            self.cut(Cut::Declared(self.segments)).await?;
        }
        let Some(table) = table else { return Ok(()) };
        table.set_up(host, ledger.furthest()).await?;
        if !self.is_inline {
            return Ok(());
        }
        if self.letters.first().await?.is_some() {
            return Err(Error::configuration(
                "it has dead letters; retry or discard them before it becomes `inline`",
            ));
        }
        table.catch_up_inline(host, self).await
    }
}
