//! One lane's task: it reads its commands' models, decides in turn, and appends once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use tracing::Instrument;

use super::batch::Batch;
use super::call::{Call, Stop, Uses};
use super::decider::Decider;
use super::held::{Ending, Held, HeldModels, Origin};
use super::lanes::LaneId;
use super::reading::{Log, unread};
use super::request::Request;
use crate::aggregate::turns::Turn;
use crate::commit::command::Precondition;
use crate::commit::decided::Accepted;
use crate::commit::{Answer, CommandError, append};
use crate::error::Error;
use crate::handler::Host;
use crate::store::StoreError;
use crate::telemetry::ActiveHandler;

/// A command fails with a conflict once other writers have won this many times in a row.
const ATTEMPTS: usize = 200;
/// After this many conflicts a round decides under the log's lock, where it cannot lose.
const CONFLICTS_BEFORE_LOCK: usize = 2;
/// The same for an `async` handler, which may keep other writers waiting for longer.
const ASYNC_CONFLICTS_BEFORE_LOCK: usize = 8;
/// The most models that one round takes turns at.
const TURNS: usize = 8;
/// A batch is stored after about this long, so that a slow handler does not hold back the answers
/// to commands that are already decided.
const BATCH_TIME: Duration = Duration::from_millis(50);

/// Frees a lane whose task is dropped, as when its Tokio runtime ends.
struct LaneGuard(Arc<Decider>, Option<LaneId>);

impl Drop for LaneGuard {
    fn drop(&mut self) {
        let waiting = self.1.map(|lane| self.0.lanes.lock().abandon(lane));
        drop(waiting);
    }
}

pub(super) fn run(
    decider: Arc<Decider>,
    lane: LaneId,
    requests: Vec<Request>,
) -> impl Future<Output = ()> {
    let mut guard = LaneGuard(decider, Some(lane));
    async move {
        let Outcome { answers, returned } = Round::run(&guard.0, lane, requests).await;
        guard.1 = None;
        let placed = guard.0.lanes.lock().finish(lane, returned);
        // The lane is free by now, so a caller's next command does not wait behind it.
        answers.into_iter().for_each(|(request, answer)| request.job.answer(answer));
        guard.0.start(placed);
    }
}

#[derive(Default)]
struct Outcome {
    answers: Vec<(Request, Answer)>,
    /// The requests for a later round.
    returned: Vec<Request>,
}

struct Round<'a> {
    decider: &'a Decider,
    lane: LaneId,
    host: Arc<dyn Host>,
    /// The most that one of its commands has had.
    conflicts: usize,
    is_async: bool,
    waiting: VecDeque<(Request, Result<Uses, Stop>)>,
    held: HeldModels<'a>,
    log: Log<'a>,
    batch: Batch,
}

impl<'a> Round<'a> {
    async fn run(decider: &'a Decider, lane: LaneId, mut requests: Vec<Request>) -> Outcome {
        let mut outcome = Outcome::default();
        requests.retain(|request| !request.job.caller.is_closed());
        if requests.iter().any(|request| request.job.key.is_some()) {
            requests = Box::pin(answer_repeats(decider, requests, &mut outcome)).await;
        }
        // A cached model may hold a value that another node has erased.
        if let Err(error) = decider.services.keyring.refresh().await {
            let failed = |request| (request, Err(CommandError::Failed(error.clone())));
            outcome.answers.extend(requests.drain(..).map(failed));
        }
        let Some(first) = requests.first() else { return outcome };
        let name = match &first.aggregate {
            Some(cells) => cells.repository.definition.name,
            None => decider.handler_of(first).command.name,
        };
        let _busy = ActiveHandler::new(name);
        metrics::histogram!("dewdrop_command_batch_size", "aggregate" => name)
            .record(requests.len() as f64);
        let conflicts = requests.iter().map(|request| request.conflicts).max().unwrap_or(0);
        // An `async` handler may have side effects, so it never runs on a state that is not read.
        let mut held = HeldModels::new(decider, conflicts > 0 || first.is_async);
        let mut round = Self {
            decider,
            lane,
            host: Arc::clone(&first.job.context.message.host),
            conflicts,
            is_async: first.is_async,
            waiting: requests
                .into_iter()
                .map(|mut request| {
                    let uses = Uses::hold(&mut held, lane, &mut request);
                    (request, uses)
                })
                .collect(),
            held,
            log: Log { decider, lock: None },
            batch: Batch::new(&decider.services),
        };
        let turns = round.take_turns().await;
        match round.decide_all().await {
            Ok(()) => {
                let stored = round.store().await;
                round.finish(stored, name, &mut outcome);
            }
            Err(error) => round.fail(&error, &mut outcome),
        }
        for (turns, turn) in decider.turns.iter().cycle().zip(turns) {
            Box::pin(turns.give_back(turn)).await;
        }
        outcome
    }

    /// An `async` handler that keeps losing asks other nodes for a turn at its models, since it may
    /// be too slow for the log's lock. Any round waits for such turns.
    async fn take_turns(&mut self) -> Vec<Turn> {
        let Some(turns) = &self.decider.turns else { return Vec::new() };
        let is_losing = self.is_async && self.conflicts >= CONFLICTS_BEFORE_LOCK;
        let now = Some(Instant::now());
        let names = self.held.all.iter().map(Held::turn_name);
        let mut names: Vec<_> =
            names.filter(|name| turns.is_wanted(name, now) || is_losing).take(TURNS).collect();
        // With one order on all nodes, none waits for a node that waits for it.
        names.sort_unstable();
        names.dedup();
        let mut taken = Vec::new();
        for name in names {
            taken.push(Box::pin(turns.take(&name)).await);
            self.held.read_all_again();
        }
        taken
    }

    /// An `init` command's id is nearly always unused, so the load is skipped and the append checks
    /// the guess.
    fn guess_new_aggregate(&mut self) {
        if let Some((request, Ok(Uses { own: Some(own), .. }))) = self.waiting.front()
            && self.decider.handler_of(request).precondition == Precondition::New
            && self.held.all[*own].origin == Origin::Blank
            && self.waiting.len() == 1
            && !self.held.reads_first
        {
            self.held.all[*own].origin = Origin::Guess;
            self.held.all[*own].needs_read = false;
        }
    }

    /// A large decision model is read before it is used, since a conflict would cost all its events.
    /// Only a busy one that has had the log to itself is not.
    fn doubt_large_models(&mut self) {
        let head = self.decider.services.feed.head();
        let large = self.held.all.iter_mut().filter(|held| held.is_large());
        for held in large.filter(|held| held.kind.cells().is_none()) {
            held.needs_read |= self.waiting.len() == 1 || held.model.state.position < head;
        }
    }

    fn needs_lock(&self) -> bool {
        if self.is_async {
            return self.conflicts >= ASYNC_CONFLICTS_BEFORE_LOCK;
        }
        let mut large = self.held.usable().filter(|held| held.is_large());
        self.conflicts >= CONFLICTS_BEFORE_LOCK
            || large.any(|held| self.conflicts > 0 || held.kind.staleness.is_common())
    }

    async fn decide_all(&mut self) -> Result<(), Error> {
        self.guess_new_aggregate();
        self.doubt_large_models();
        self.held.read(&mut self.log, &self.host, &[]).await?;
        if self.needs_lock() {
            Box::pin(self.log.take_lock()).await.map_err(unread)?;
            self.held.read_all_again();
            self.held.read(&mut self.log, &self.host, &[]).await?;
        }
        let opened = Instant::now();
        while let Some((mut request, uses)) = self.waiting.pop_front() {
            // The next round finds the receipt of an earlier command with the same key.
            if self.batch.has_key_of(&request) {
                self.waiting.push_front((request, uses));
                break;
            }
            if !request.job.start() {
                continue;
            }
            let goes_on = match self.decide(&request, uses).await {
                Ok((accepted, uses))
                    if self.batch.is_empty() || accepted.can_join(self.batch.size) =>
                {
                    self.accept(request, accepted, &uses)
                }
                Ok((_, uses)) => {
                    self.waiting.push_front((request, Ok(uses)));
                    false
                }
                Err(Stop::Refused(refusal)) => {
                    self.batch.refuse(&self.decider.services, request, refusal);
                    self.held.all.iter().all(|held| !held.is_torn)
                }
                Err(Stop::Blocked(lock)) => {
                    request.locks.push(lock);
                    self.waiting.push_front((request, Err(Stop::Blocked(lock))));
                    false
                }
                Err(Stop::Unlocked) => {
                    request.has_restarted = true;
                    self.waiting.push_front((request, Err(Stop::Unlocked)));
                    false
                }
                Err(Stop::Failed(error)) => {
                    self.waiting.push_front((request, Ok(Uses::default())));
                    return Err(error);
                }
            };
            if !goes_on || (!self.waiting.is_empty() && opened.elapsed() > BATCH_TIME) {
                break;
            }
        }
        Ok(())
    }

    async fn decide(
        &mut self,
        request: &Request,
        uses: Result<Uses, Stop>,
    ) -> Result<(Accepted, Uses), Stop> {
        let mut uses = uses?;
        let started = request.job.ticket.as_ref().map(|ticket| (ticket, Instant::now()));
        let Self { held, log, lane, batch, .. } = self;
        let call = Call { held, log, lane: *lane, request, uses: &mut uses };
        let decision = call.decide(&batch.events, batch.own_stream());
        let decision = decision.instrument(request.job.span.clone()).await;
        started.inspect(|(ticket, started)| ticket.took(started.elapsed()));
        Ok((decision?, uses))
    }

    /// Applies a command's events to every held model. Gives whether more commands may follow.
    fn accept(&mut self, request: Request, accepted: Accepted, uses: &Uses) -> bool {
        let first = self.batch.events.len();
        self.batch.events.extend_from_slice(&accepted.events);
        // An event that a model cannot apply would keep it from ever being read again.
        if let Err(error) = self.held.follow(&self.host, &self.batch.events) {
            self.batch.events.truncate(first);
            self.held.tear_from(first);
            self.batch.refuse(&self.decider.services, request, CommandError::Failed(error));
            return false;
        }
        let goes_on = !accepted.stands_alone;
        self.batch.accept(request, accepted, uses.basis(&self.held));
        goes_on
    }

    async fn store(&mut self) -> Result<(), Error> {
        if self.batch.is_empty() {
            return Ok(());
        }
        let services = &*self.decider.services;
        let mut append = Arc::new(self.batch.take_append(services, &self.held).await?);
        let events = &self.batch.events;
        let mut outcome = append::store(services, &append, events, self.log.lock.take()).await;
        // Events without tags most likely do not match, and then the commands need not run again.
        if outcome == Err(StoreError::Unindexed)
            && Box::pin(self.held.are_current(&mut self.log)).await?
        {
            Arc::make_mut(&mut append).boundary.conditions = self.held.conditions();
            outcome = append::store(services, &append, events, self.log.lock.take()).await;
        }
        if self.batch.has_follow_ups() {
            services.outbox.added.notify_one();
        }
        Ok(outcome?)
    }

    fn finish(self, stored: Result<(), Error>, name: &'static str, outcome: &mut Outcome) {
        use StoreError::{ConditionFailed, DuplicateKey, Unindexed, WrongRevision};
        let Self { decider, waiting, held, batch, .. } = self;
        outcome.returned.extend(waiting.into_iter().map(|(request, _)| request));
        let Err(error) = stored else {
            held.put_back(Ending::Stored(&batch.events));
            return outcome.answers.extend(batch.acknowledge(&decider.services));
        };
        match error.downcast_ref() {
            Some(WrongRevision { .. } | ConditionFailed | Unindexed) => {
                metrics::counter!("dewdrop_conflicts_total", "aggregate" => name).increment(1);
                held.put_back(Ending::Conflict);
            }
            Some(DuplicateKey) => held.put_back(Ending::Failed),
            _ => {
                held.put_back(Ending::Failed);
                return outcome.answers.extend(batch.fail(&error));
            }
        }
        for mut request in batch.into_requests() {
            request.conflicts += 1;
            request.has_restarted = false;
            if request.conflicts < ATTEMPTS {
                outcome.returned.push(request);
                continue;
            }
            let stream = if request.aggregate.is_some() { &request.stream } else { name };
            let stream = stream.to_owned();
            let conflict = CommandError::Conflict { stream, expected: None, actual: None };
            outcome.answers.push((request, Err(conflict)));
        }
    }

    /// Fails every command, before anything is appended.
    fn fail(self, error: &Error, outcome: &mut Outcome) {
        self.held.put_back(Ending::Failed);
        let undecided = self.waiting.into_iter().map(|(request, _)| request);
        let requests = self.batch.into_requests().chain(undecided);
        outcome
            .answers
            .extend(requests.map(|request| (request, Err(CommandError::Failed(error.clone())))));
    }
}

/// Answers the commands whose idempotency keys are stored, and gives the others.
///
/// The append checks every key too, but a repeat that only it notices costs the models their states.
async fn answer_repeats(
    decider: &Decider,
    mut requests: Vec<Request>,
    outcome: &mut Outcome,
) -> Vec<Request> {
    let services = &*decider.services;
    let lookups = requests.iter_mut().map(|one| one.job.earlier_answer(services, &one.stream));
    let answers = join_all(lookups.collect::<Vec<_>>()).await;
    let mut new = Vec::with_capacity(requests.len());
    for (request, answer) in requests.into_iter().zip(answers) {
        match answer {
            Some(answer) => outcome.answers.push((request, answer)),
            None => new.push(request),
        }
    }
    new
}
