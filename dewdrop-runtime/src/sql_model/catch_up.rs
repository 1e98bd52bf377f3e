//! Brings an inline model up to the log's end, and parks the stored events that it refuses.
//!
//! Such an event cannot be taken back, and an inline model has no worker that could wait at it. Its
//! letter therefore holds up nothing: commands would otherwise fail, or pass unchecked.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use super::model::SqlModel;
use crate::error::{Error, ErrorKind};
use crate::feed::EventBatch;
use crate::handler::Host;
use crate::keyring::Keyring;
use crate::message::{AnyEvent, Position};
use crate::processor::letters::Letter;
use crate::processor::{Checkpoint, Runner, Segment, WorkError};
use crate::store::{Access, Appended, LogRead, Session, SlotChange};
use crate::work::Work;
use crate::work::effect::storable_text;

const PAGE_EVENTS: usize = 256;

/// The events that a model is to leave out, by their ids. Each has the letter to store for it, or
/// `None` if its letter is stored already.
pub(super) type LeftOut = BTreeMap<Uuid, Option<Letter>>;

/// What applying one or more pages has done.
#[derive(Default)]
pub(super) struct Page {
    is_last: bool,
    /// The position of the first event that was applied.
    first: Option<Position>,
    /// How many events were applied, and the last of them.
    count: usize,
    last: Option<Work>,
    /// An event of each input that only another release has.
    missed: Vec<AnyEvent>,
}

pub(super) enum PageError {
    /// `work` failed, or is the likeliest to have, after `before` others of its page.
    Event {
        work: Box<Work>,
        before: usize,
        error: Error,
    },
    Store(Error),
}

impl From<Error> for PageError {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl Page {
    pub(super) fn starts_before(&self, appended: &Appended) -> bool {
        self.first.zip(appended.positions.first()).is_some_and(|(first, own)| first < *own)
    }

    /// Call this after the commit, since it writes outside the transaction.
    pub(super) async fn report_missed(&self, runner: &Runner) {
        let others = runner.other_inputs();
        let missed = runner.missed_inputs(&others, self.missed.iter());
        if let Err(error) = runner.pass_over(&missed).await {
            tracing::warn!(model = &*runner.name, %error, "cannot store what it has passed over");
        }
    }
}

impl SqlModel {
    /// Applies the stored events that the model lacks, a transaction for each page.
    pub(super) async fn catch_up(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
    ) -> Result<(), Error> {
        runner.read_other_inputs().await?;
        let mut limit = PAGE_EVENTS;
        let mut left_out = LeftOut::new();
        loop {
            match self.commit_page(runner, host, limit, &left_out).await {
                Ok(page) => {
                    left_out.values().flatten().for_each(|letter| log_parked(runner, letter));
                    page.report_missed(runner).await;
                    if page.is_last {
                        return Ok(());
                    }
                    left_out.clear();
                    limit = PAGE_EVENTS;
                }
                // The blame may be a guess, so only an event that has failed alone is parked.
                Err(PageError::Event { work, error, .. }) if limit == 1 => {
                    left_out.insert(work.id, Some(letter_for(runner, *work, &error)));
                }
                Err(PageError::Event { before, .. }) => limit = before.max(1),
                Err(PageError::Store(error)) if Keyring::can_supply(&error) => {
                    runner.services.keyring.supply(&error).await?;
                }
                Err(PageError::Store(error)) => return Err(error),
            }
        }
    }

    async fn commit_page(
        &self,
        runner: &Runner,
        host: &Arc<dyn Host>,
        limit: usize,
        left_out: &LeftOut,
    ) -> Result<Page, PageError> {
        let mut session = self.begin(Access::Write, runner.services.settings.lease).await?;
        let mut page = Page::default();
        let applied =
            self.apply_page(runner, host, &mut *session, limit, left_out, &mut page).await;
        if let Err(failure) = applied {
            session.roll_back().await.map_err(Error::from)?;
            return Err(failure);
        }
        let Err(error) = session.commit().await.map_err(Error::from) else { return Ok(page) };
        Err(match page.last.filter(|_| error.kind() == ErrorKind::Refused) {
            // A deferred constraint names no event, so repeated halving finds it.
            Some(work) => PageError::Event { work: work.into(), before: page.count / 2, error },
            None => error.into(),
        })
    }

    /// Applies every event after the checkpoint, in `session`.
    pub(super) async fn apply_rest(
        &self,
        runner: &Runner,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        left_out: &LeftOut,
    ) -> Result<Page, PageError> {
        let mut page = Page::default();
        while !page.is_last {
            self.apply_page(runner, host, session, PAGE_EVENTS, left_out, &mut page).await?;
        }
        Ok(page)
    }

    /// Applies or parks up to `limit` events after the checkpoint, and adds what it did to `page`.
    async fn apply_page(
        &self,
        runner: &Runner,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        limit: usize,
        left_out: &LeftOut,
        page: &mut Page,
    ) -> Result<(), PageError> {
        let mut state = runner.state.lock(session).await?;
        let is_building = state.value.is_building;
        let segment = state.value.segments.first_mut().ok_or_else(Error::mismatch::<Segment>)?;
        let others = runner.other_inputs();
        let from = segment.checkpoint.position;
        let read = LogRead::forward(from, Arc::clone(&others.filter), PAGE_EVENTS);
        let found = session.read_log(read).await.map_err(Error::from)?;
        let mut batch = EventBatch::of(found, &runner.services.catalog);
        runner.services.keyring.attach_within(&*self.store, &batch.events).await?;
        let wanted = batch.events.iter().filter(|event| runner.wants(event));
        let works = wanted.map(|one| runner.work_for(segment, one, runner.sequence_of(one)));
        let is_new =
            |work: &Work| work.event().is_some_and(|event| segment.takes(&work.sequence, event));
        let mut works: Vec<_> = works.filter(is_new).collect();
        if works.len() > limit {
            works.truncate(limit);
            batch.next = works.last().map_or(from, |work| work.position);
            batch.events.retain(|event| event.position() <= batch.next);
            batch.is_last = false;
        }
        let mut changes = Vec::new();
        for work in works.extract_if(.., |work| left_out.contains_key(&work.id)) {
            let Some(Some(letter)) = left_out.get(&work.id) else { continue };
            if is_building {
                return Err(Error::new(ErrorKind::Handler, refusal(runner, letter)).into());
            }
            changes.push(parking(runner, segment, letter)?);
        }
        self.apply_inline(runner, host, session, &works).await?;
        if !batch.events.is_empty() {
            segment.advance(&Checkpoint::at(batch.next));
            changes.push(runner.state.slots.writing(
                state.key,
                Some(state.version),
                &state.value,
            )?);
            session.change_slots(changes).await.map_err(Error::from)?;
        }
        let missed = runner.missed_inputs(&others, batch.events.iter().chain(&page.missed));
        page.missed = missed.into_iter().map(|(_, event)| event.clone()).collect();
        page.is_last = batch.is_last;
        page.first = page.first.or(works.first().map(|work| work.position));
        page.count += works.len();
        page.last = works.pop().or(page.last.take());
        Ok(())
    }

    pub(super) async fn apply_inline(
        &self,
        runner: &Runner,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        works: &[Work],
    ) -> Result<(), PageError> {
        let applied = async {
            runner.check_types(works)?;
            self.apply(host, session, works).await.map(drop)
        };
        applied.await.map_err(|failure| match failure {
            WorkError::Failed { error, at, .. } if at < works.len() => {
                PageError::Event { work: works[at].clone().into(), before: at, error }
            }
            other => Error::store(other.to_string()).into(),
        })
    }
}

pub(super) fn letter_for(runner: &Runner, work: Work, error: &Error) -> Letter {
    let is_unknown = work.event().is_some_and(|event| runner.lacks_type_of(event));
    let now = runner.services.settings.clock.micros();
    let order = work.position.into();
    let letter = Letter::new(work, order, storable_text(error), now);
    Letter { attempts: 1, is_unknown, is_inline: true, ..letter }
}

pub(super) fn refusal(runner: &Runner, letter: &Letter) -> String {
    let event = letter.work.event().map(ToString::to_string).unwrap_or_default();
    let error = &letter.error;
    format!("the inline read model `{}` cannot apply the stored {event}: {error}", runner.name)
}

pub(super) fn log_parked(runner: &Runner, letter: &Letter) {
    tracing::error!(
        "{}. It is parked as a dead letter, and later events go on; put right what it conflicts \
         with and retry it, or discard it",
        refusal(runner, letter)
    );
}

/// The change that stores a letter, unless the model has as many as it may.
fn parking(runner: &Runner, segment: &mut Segment, letter: &Letter) -> Result<SlotChange, Error> {
    let limit = runner.options.letter_limit();
    if segment.health.letters >= limit {
        let message = format!(
            "{}. It is at its limit of {limit} dead letters; discard some, or raise \
             `dead_letter_limit`",
            refusal(runner, letter)
        );
        return Err(Error::new(ErrorKind::Handler, message));
    }
    segment.health.letters += 1;
    runner.letters.putting(letter.key(), letter)
}
