//! Readies a processor at start-up.

use std::sync::Arc;

use super::control::Resegment;
use super::runner::Runner;
use super::state::ProcessorState;
use crate::error::Error;
use crate::handler::Host;
use crate::message::Position;

impl Runner {
    /// Stores where a new processor starts, applies a changed number of segments, and sets up a SQL
    /// read model's tables.
    pub(crate) async fn prepare(&self, host: &Arc<dyn Host>) -> Result<(), Error> {
        let model = self.consumer.transactional();
        let slot = &self.state;
        let feed = &self.source.feed;
        if slot.slots.read(&slot.key).await?.is_none() {
            let start =
                if self.starts_at_end { feed.refresh_head().await? } else { Position::START };
            if model.is_some_and(|model| !Arc::ptr_eq(model.store(), &self.services.store))
                && feed.head() > start
            {
                tracing::warn!(
                    model = &*self.name,
                    "its database has no checkpoint, so it is built from the log's start"
                );
            }
            slot.slots
                .create(&slot.key, &ProcessorState::new(self.segments, start, model.is_some()))
                .await?;
        }
        let state = slot.read().await?;
        // A runner of another context's log does not fail start-up. Its workers stall instead, and
        // a reset repairs it.
        if self.context.is_none() && self.is_past_the_end(state.position()).await? {
            return Err(Error::configuration(format!(
                "its checkpoint, {}, is past the end of this log; give it the store that it was \
                 built from, or an empty database",
                state.position()
            )));
        }
        if state.declared != self.segments {
            self.resegment(Resegment::Declared(self.segments)).await?;
        }
        let Some(model) = model else { return Ok(()) };
        model.set_up(host, state.furthest()).await?;
        if !self.is_inline {
            return Ok(());
        }
        if self.letters.first().await?.is_some() {
            return Err(Error::configuration(
                "it has dead letters; retry or discard them before it becomes `inline`",
            ));
        }
        model.catch_up_inline(host, self).await
    }
}
