//! A saga type as the consumer of a processor.

use std::sync::Arc;

use async_trait::async_trait;

use super::commit::fences;
use super::router::Router;
use super::saga_type::{SagaType, ended_associations};
use crate::error::Error;
use crate::handler::Host;
use crate::message::{AnyEvent, Position};
use crate::processor::letters::Letter;
use crate::processor::worker::Worker;
use crate::processor::{Consumer, Dispatcher, Runner};
use crate::work::timers::AT_ONCE;
use crate::work::{Item, Timer, Work};

#[async_trait]
impl Consumer for SagaType {
    fn handles(&self, event: &AnyEvent) -> bool {
        self.has_handler_for(event)
    }

    fn sequence(&self, event: &AnyEvent) -> String {
        self.own_route(event).keys().next().cloned().unwrap_or_default()
    }

    fn deadline_handlers(&self) -> usize {
        self.definition.deadlines().count()
    }

    fn holds_every_segment(&self) -> bool {
        true
    }

    async fn dispatcher<'a>(
        &'a self,
        worker: &'a Worker,
    ) -> Result<Option<Box<dyn Dispatcher + 'a>>, Error> {
        Ok(Some(Box::new(Router::take_over(self, worker).await?)))
    }

    /// The letter's step may have left effects in its record's outbox. The timer has the letter's
    /// id, so that the router can drop the letter itself if it gets there first.
    fn timer_for_discarded(&self, letter: &Letter) -> Option<Timer> {
        let Letter { work, is_aside, .. } = letter;
        let sweep =
            Work::new(work.letter_id(), work.sequence.clone(), Position::START, Item::Sweep);
        (!is_aside).then(|| Timer::new(AT_ONCE, 0, sweep))
    }

    async fn reset(&self, _: &Arc<dyn Host>, runners: &[Arc<Runner>]) -> Result<(), Error> {
        self.records.clear().await?;
        self.index.clear().await?;
        for runner in runners {
            ended_associations(runner).clear().await?;
            fences(runner).remove(&runner.state.key).await?;
            runner.timers.slots.clear().await?;
        }
        Ok(())
    }
}
