//! Empties a SQL read model's tables, in one transaction with the change to its checkpoint.

use std::sync::Arc;

use super::catch_up::{LeftOut, PageError, letter_for, log_parked, refusal};
use super::model::SqlModel;
use crate::error::{Error, ErrorKind};
use crate::handler::Host;
use crate::message::Position;
use crate::processor::control::rewind_to;
use crate::processor::letter_control::LetterEntry;
use crate::processor::{ProcessorState, Runner, Transactional};
use crate::store::{Access, Session};

/// An inline model's rebuild begins again for each event that it refuses, up to this many.
const MOST_REFUSED: usize = 100;

impl SqlModel {
    pub(super) async fn reset_to(
        &self,
        host: &Arc<dyn Host>,
        to: &[(&Runner, Position)],
    ) -> Result<(), Error> {
        if !self.can_reset() {
            return Err(Error::configuration(format!(
                "`{}` has no `#[reset_handler]`, so a reset would count its events twice; add one that \
                 empties its tables",
                self.definition().spec.name
            )));
        }
        if let [(runner, position)] = to
            && runner.is_inline
        {
            return self.rebuild_inline(host, runner, *position).await;
        }
        let mut obsolete = Vec::new();
        for (runner, _) in to {
            let letters = runner.letters_after(None).await?.into_iter();
            obsolete
                .extend(letters.map(|letter| runner.letters.deleting(letter.key, letter.version)));
        }
        let mut session = self.begin(Access::Write, host.services().settings.lease).await?;
        for &(runner, position) in to {
            runner.state.update_in(&mut *session, |state| rewind_to(state, position)).await?;
        }
        self.run_lifecycle_handlers(host, &mut *session, &self.definition().resets).await?;
        session.change_slots(obsolete).await?;
        Ok(session.commit().await?)
    }

    /// Commands rely on an inline model, so it is rebuilt in one transaction and never seen half
    /// built. Its letters stay, and their events stay out.
    async fn rebuild_inline(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
        position: Position,
    ) -> Result<(), Error> {
        runner.read_other_inputs().await?;
        let mut refused = LeftOut::new();
        loop {
            // The letters are listed first, since a database in memory has one connection only.
            let counted = letter_count(&runner.state.read().await?);
            let letters = runner.letter_entries(|_| true).await?;
            let mut session = self.begin(Access::Write, host.services().settings.lease).await?;
            if letter_count(&runner.state.lock(&mut *session).await?.value) != counted {
                session.roll_back().await?;
                continue;
            }
            let mut left_out = remaining(runner, &mut *session, letters).await?;
            let rewind = |state: &mut ProcessorState| {
                rewind_to(state, position);
                state.segments.iter_mut().for_each(|one| one.health.letters = left_out.len());
            };
            runner.state.update_in(&mut *session, rewind).await?;
            self.run_lifecycle_handlers(host, &mut *session, &self.definition().resets).await?;
            for (id, letter) in &refused {
                left_out.entry(*id).or_insert_with(|| letter.clone());
            }
            match self.apply_rest(runner, host, &mut *session, &left_out).await {
                Ok(page) => {
                    session.commit().await?;
                    refused.values().flatten().for_each(|letter| log_parked(runner, letter));
                    page.report_missed(runner).await;
                    return Ok(());
                }
                Err(PageError::Event { work, error, .. }) if refused.len() < MOST_REFUSED => {
                    session.roll_back().await?;
                    refused.insert(work.id, Some(letter_for(runner, *work, &error)));
                }
                Err(PageError::Event { error, .. }) => {
                    return Err(error.during(format_args!(
                        "it stays as it was, since it refuses over {MOST_REFUSED} stored events"
                    )));
                }
                Err(PageError::Store(error)) => return Err(error),
            }
        }
    }

    /// Runs the reset handlers of a new model, unless another node has done so. An inline model is
    /// built in the same transaction: an old node may still put rows into the same tables, and the
    /// build would take them for duplicates.
    pub(super) async fn empty_once(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
    ) -> Result<(), Error> {
        let mut session = self.begin(Access::Write, host.services().settings.lease).await?;
        let mut is_due = false;
        let take = |state: &mut ProcessorState| {
            is_due = std::mem::take(&mut state.starts_with_reset);
            state.is_building &= !is_due;
        };
        runner.state.update_in(&mut *session, take).await?;
        if !is_due {
            return Ok(session.commit().await?);
        }
        self.run_lifecycle_handlers(host, &mut *session, &self.definition().resets).await?;
        // The set-up may have put in rows of its own, which the reset has just taken out.
        self.run_lifecycle_handlers(host, &mut *session, &self.definition().setups).await?;
        if runner.is_inline {
            match self.apply_rest(runner, host, &mut *session, &LeftOut::new()).await {
                Ok(_) => {}
                Err(PageError::Store(error)) => return Err(error),
                Err(PageError::Event { work, error, .. }) => {
                    session.roll_back().await?;
                    let refusal = refusal(runner, &letter_for(runner, *work, &error));
                    return Err(Error::new(ErrorKind::Handler, refusal));
                }
            }
        }
        Ok(session.commit().await?)
    }
}

fn letter_count(state: &ProcessorState) -> usize {
    state.segments.iter().map(|segment| segment.health.letters).sum()
}

/// The events of those `letters` that have not been retried or discarded since they were listed.
async fn remaining(
    runner: &Runner,
    session: &mut dyn Session,
    letters: Vec<LetterEntry>,
) -> Result<LeftOut, Error> {
    let mut left_out = LeftOut::new();
    for letter in letters {
        if session.lock_slot(runner.letters.kind(), &letter.key).await?.is_some() {
            left_out.insert(letter.work, None);
        }
    }
    Ok(left_out)
}
