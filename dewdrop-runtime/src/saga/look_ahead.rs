//! Runs handlers ahead of their turn while one awaits.
//!
//! Steps still take effect one by one, in order. An outcome from ahead of its turn is used only if
//! its record and its takers are then the same.

use foldhash::HashSet;
use futures_util::future::{BoxFuture, join, poll_immediate};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::task::coop::unconstrained;
use uuid::Uuid;

use super::plan::{Origin, Plan};
use super::router::{Basis, Input, Others, Router, Source, WINDOW_TIME};
use super::step::{Step, StepResult, Task, Tries};
use super::window::OpenRecord;
use crate::error::Error;
use crate::processor::WorkError;
use crate::work::Work;

/// For each handler that may run at once, how many steps are planned ahead.
const STEPS_PER_HANDLER: usize = 4;

impl<'a> Router<'a> {
    /// Runs a step. Gives `None` if the step had to await: its outcome is then among the early
    /// ones, and the step is to be planned again, since others may have been stored meanwhile.
    pub(super) async fn run(
        &mut self,
        step: Step<'a>,
        attempts: Option<u32>,
        others: Option<Others<'_>>,
        ahead: &[Input],
    ) -> Result<Option<StepResult>, WorkError> {
        if let Some(attempts) = attempts {
            return step.run(Tries::OnceAfter(attempts)).await.map(Some);
        }
        let basis = self.basis_of(&step)?;
        if !self.early.is_empty()
            && let Some((then, outcome)) = self.early.remove(&step.work.letter_id())
            && then == basis
        {
            return outcome.map(Some);
        }
        let work = step.work.clone();
        let mut first = step.run(Tries::InPlace).boxed();
        // Without a budget, only the handler's own wait can leave the step pending.
        if let Some(outcome) = poll_immediate(unconstrained(&mut first)).await {
            return outcome.map(Some);
        }
        let mut runs = vec![first.map(labelled_as(work.letter_id(), basis)).boxed()];
        for step in self.steps_ahead(&work, others, ahead)? {
            let labelled = labelled_as(step.work.letter_id(), self.basis_of(&step)?);
            runs.push(step.run(Tries::InPlace).map(labelled).boxed());
        }
        let mut all = run_together(runs, self.worker.segments);
        let outcomes = match tokio::time::timeout(WINDOW_TIME, &mut all).await {
            Ok(outcomes) => outcomes,
            // The earlier steps do not wait for a slow handler.
            Err(_) => {
                let (outcomes, stored) = join(all, self.store_all()).await;
                stored.map(|()| outcomes)?
            }
        };
        self.early.extend(outcomes);
        Ok(None)
    }

    fn basis_of(&self, step: &Step<'_>) -> Result<Basis, Error> {
        let takers =
            if let Task::Event(_, takers) = &step.task { takers.clone() } else { Vec::new() };
        Ok(Basis { stamp: self.window.entry(&step.work.sequence)?.stamp, takers })
    }

    /// The coming steps that share no record with an earlier one, and whose records are in memory.
    fn steps_ahead(
        &self,
        first: &Work,
        others: Option<Others<'_>>,
        ahead: &[Input],
    ) -> Result<Vec<Step<'a>>, Error> {
        let mut steps = Vec::new();
        let most =
            if self.worker.segments > 1 { self.worker.segments * STEPS_PER_HANDLER } else { 0 };
        let most = most.min(self.worker.free_letters());
        let mut busy = HashSet::from_iter([first.sequence.clone()]);
        let current = others.map(|others| (others.input, Some(others.keys)));
        for (input, keys) in current.into_iter().chain(ahead.iter().map(|input| (input, None))) {
            if steps.len() + 1 >= most {
                break;
            }
            let (keys, origin) = match (&input.source, keys) {
                (_, Some(keys)) => (keys[..keys.len().min(most)].to_vec(), Origin::Log(&[])),
                (Source::Log(_), None) => match self.candidates(&input.route) {
                    Some(keys) => (keys, Origin::Log(&[])),
                    None => break,
                },
                (Source::Timer(timer), None) => {
                    (vec![input.work.sequence.clone()], Origin::Timer(timer))
                }
                (Source::Discard(_), None) => break,
            };
            let is_free = |key: &String| {
                let entry = self.window.entries.get(key);
                !busy.contains(key)
                    && entry.is_some_and(|OpenRecord { record, .. }| {
                        record.outbox.is_empty() && self.overdue(record, &input.work).is_empty()
                    })
            };
            if keys.iter().all(is_free) && !self.may_find_saga(first, input) {
                for key in keys.iter().take(most - 1 - steps.len()) {
                    let work = self.pending_event(input, key).work;
                    if !self.early.contains_key(&work.letter_id())
                        && let Plan::Run(task) = self.window.plan(&work, &input.route, origin)
                    {
                        steps.push(self.step(&work, task)?);
                    }
                }
            }
            busy.extend(keys);
        }
        Ok(steps)
    }

    /// Whether `input` is a start event whose value `first` is likely to associate, so that running
    /// it ahead would be in vain. That is what a type has several `init` properties for.
    fn may_find_saga(&self, first: &Work, input: &Input) -> bool {
        input.route.may_start()
            && input.work.name() != first.name()
            && self.sagas.has_several_init_properties()
    }
}

type Early = (Uuid, (Basis, Result<StepResult, WorkError>));

fn labelled_as(id: Uuid, basis: Basis) -> impl FnOnce(Result<StepResult, WorkError>) -> Early {
    move |outcome| (id, (basis, outcome))
}

fn run_together(runs: Vec<BoxFuture<'_, Early>>, at_once: usize) -> BoxFuture<'_, Vec<Early>> {
    stream::iter(runs).buffer_unordered(at_once).collect().boxed()
}
