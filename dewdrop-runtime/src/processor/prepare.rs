//! Readies a processor at start-up.

use std::sync::Arc;

use super::consumer::Transactional;
use super::control::Resegment;
use super::letters::DeadLetter;
use super::runner::Runner;
use super::state::ProcessorState;
use crate::error::Error;
use crate::handler::Host;
use crate::message::Position;

/// How a processor comes to be on this node.
#[derive(Clone, Copy)]
pub(crate) enum Arrival<'a> {
    /// As a component. For a SQL read model, with the name of a model that has left a checkpoint in
    /// the same database and is no longer in the program.
    Declared { orphan: Option<&'a str> },
    /// From an edge, at run time.
    #[cfg_attr(not(feature = "edge"), expect(dead_code, reason = "only an edge attaches"))]
    Attached,
}

impl Runner {
    /// Stores where a new processor starts and what it handles, frees dead nodes' segments, applies
    /// a changed number of segments, and sets up a SQL read model's tables.
    pub(crate) async fn prepare(
        &self,
        host: &Arc<dyn Host>,
        arrival: Arrival<'_>,
    ) -> Result<(), Error> {
        if self.state.slots.read(&self.state.key).await?.is_none() {
            self.create_state(arrival).await?;
        }
        let state = self.forget_dead_nodes(self.state.read().await?).await?;
        // A runner of another context's log does not fail start-up. Its workers stall instead, and
        // a reset repairs it.
        if self.context.is_none() && self.is_past_the_end(state.position()).await? {
            return Err(Error::configuration(format!(
                "its checkpoint, {}, is past the end of this log; give it the store that it was \
                 built from, or an empty database",
                state.position()
            )));
        }
        if matches!(arrival, Arrival::Attached) && !state.is_attached {
            self.state.update(|state| state.is_attached = true).await?;
        }
        if state.declared != self.segments {
            self.resegment(Resegment::Declared(self.segments)).await?;
        }
        let Some(model) = self.consumer.transactional() else {
            return self.declare_inputs(&state).await;
        };
        model.set_up(host, state.furthest()).await?;
        if state.starts_with_reset {
            model.reset_before_first_build(host, self).await?;
        }
        // After the set-up, which may take long, since this may ask for the lease.
        self.declare_inputs(&self.state.read().await?).await?;
        if self.is_inline {
            self.prepare_inline(model, host).await?;
        }
        if state.is_building {
            self.state.update(|state| state.is_building = false).await?;
        }
        Ok(())
    }

    async fn create_state(&self, arrival: Arrival<'_>) -> Result<(), Error> {
        let model = self.consumer.transactional();
        let feed = &self.source.feed;
        let start = if self.starts_at_end { feed.refresh_head().await? } else { Position::START };
        let name = &*self.name;
        if model.is_some_and(|model| !Arc::ptr_eq(model.store(), &self.services.store))
            && feed.head() > start
        {
            tracing::warn!(
                model = name,
                "its database has no checkpoint, so it is built from the log's start"
            );
        }
        let mut state = ProcessorState::new(self.segments, start, model.is_some());
        state.is_attached = matches!(arrival, Arrival::Attached);
        state.is_building = self.is_inline;
        // A model that starts at the end would never get its rows back.
        if let (Some(model), Arrival::Declared { orphan: Some(orphan) }) = (model, arrival)
            && !self.starts_at_end
        {
            state.starts_with_reset = model.can_reset();
            let consequence = match model.can_reset() {
                true => "its `#[reset_handler]` runs before its first build",
                false => {
                    "it has no `#[reset_handler]`, so it would count the events in those tables \
                     twice; add one, and reset it"
                }
            };
            tracing::warn!(
                "`{name}` is new, and may have the tables of `{orphan}`, which this program lacks; \
                 {consequence}"
            );
        }
        self.state.slots.create(&self.state.key, &state).await.map(drop)
    }

    async fn prepare_inline(
        &self,
        model: &dyn Transactional,
        host: &Arc<dyn Host>,
    ) -> Result<(), Error> {
        if !self.letter_entries(|DeadLetter(letter)| !letter.is_inline).await?.is_empty() {
            return Err(Error::configuration(
                "it has dead letters; retry or discard them before it becomes `inline`",
            ));
        }
        let known = self.letter_entries(|DeadLetter(letter)| self.has_become_known(letter)).await?;
        self.retry(host, &known).await?;
        model.catch_up_inline(host, self).await
    }
}
