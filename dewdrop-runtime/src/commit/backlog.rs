//! Refuses a command from outside if it would wait too long to start.
//!
//! A command is either started or withdrawn, under one lock, so a refusal means that nothing was
//! done.

use std::collections::VecDeque;
use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::error::{Error, ErrorKind};
use crate::message::fields::hash;

/// This many commands may wait whatever the estimated wait, so a slow handler still has a queue.
const SHORT_QUEUE: usize = 4;
/// A waiting command's remaining wait is estimated again this often.
const REVIEW_GAP: Duration = Duration::from_millis(100);
/// Callers who hang up early cannot bring the wait limit below this.
const LEAST_WAIT: Duration = Duration::from_millis(250);
/// After a caller hangs up, the time that it waited is taken as every caller's timeout for this
/// long.
const PATIENCE_HOLDS: Duration = Duration::from_secs(30);

/// How long a command may wait to start.
#[derive(Clone, Copy)]
pub struct WaitLimits {
    /// The limit for a command with many others ahead of it.
    pub usual: Duration,
    /// The limit for every command, even one near the front of the queue.
    pub longest: Duration,
}

/// The commands from outside that wait for one handler.
#[derive(Default)]
pub struct Backlog(Mutex<BacklogState>);

#[derive(Default)]
struct BacklogState {
    /// The number of each waiting ticket, in order, with a hash of its caller's name.
    waiting: VecDeque<(u64, u64)>,
    issued: u64,
    /// How long the last commands held up the queue. Their median ignores a lone slow one.
    durations: [Duration; 5],
    /// When a caller last hung up, and how long it had waited.
    patience: Option<(Instant, Duration)>,
}

/// One command's place in a [`Backlog`].
pub struct Ticket {
    backlog: Arc<Backlog>,
    number: u64,
    since: Instant,
    limits: WaitLimits,
    weight: f64,
    is_started: AtomicBool,
}

/// The source of an error that refuses work for lack of room.
#[derive(Debug)]
pub struct Busy(pub &'static str);

impl fmt::Display for Busy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, and nothing was done; try again", self.0)
    }
}

#[doc(hidden)]
impl From<Busy> for Error {
    fn from(busy: Busy) -> Self {
        Self::with_source(ErrorKind::Store, busy)
    }
}

fn too_long() -> Error {
    Busy("the command would wait too long for its turn").into()
}

impl BacklogState {
    /// Whether a command's wait, past and estimated, exceeds the limits. Each of the commands
    /// `ahead` counts `weight` times in the estimate.
    fn is_too_long(&self, ahead: usize, weight: f64, waited: Duration, limits: WaitLimits) -> bool {
        let patience = self.patience.filter(|(when, _)| when.elapsed() < PATIENCE_HOLDS);
        // Half of a caller's patience leaves it the other half for the handler and the commit.
        let (limit, short_queue) = match patience {
            Some((_, patience)) => (limits.usual.min(LEAST_WAIT.max(patience / 2)), 1),
            None => (limits.usual, SHORT_QUEUE),
        };
        let mut durations = self.durations;
        durations.sort_unstable();
        let rest = durations[2].saturating_mul((ahead as f64 * weight) as u32);
        waited > limits.longest || (ahead >= short_queue && waited.saturating_add(rest) > limit)
    }

    fn index_of(&self, number: u64) -> Option<usize> {
        self.waiting.binary_search_by_key(&number, |&(number, _)| number).ok()
    }

    /// Returns whether the ticket was still waiting.
    fn remove(&mut self, number: u64) -> bool {
        self.index_of(number).is_some_and(|index| self.waiting.remove(index).is_some())
    }
}

impl Backlog {
    /// A ticket for the end of the queue, or an error if the wait would be too long.
    pub fn join(self: Arc<Self>, caller: &str, limits: WaitLimits) -> Result<Arc<Ticket>, Error> {
        let caller = hash(caller.as_bytes());
        let mut state = self.0.lock();
        let own = state.waiting.iter().filter(|&&(_, other)| other == caller).count();
        // A caller's own waiting commands count a third more, so a caller who fills the queue is
        // refused before the others are.
        let weight = 1.0 + own as f64 / (3 * state.waiting.len().max(1)) as f64;
        if state.is_too_long(state.waiting.len(), weight, Duration::ZERO, limits) {
            return Err(too_long());
        }
        let number = state.issued;
        state.issued += 1;
        state.waiting.push_back((number, caller));
        drop(state);
        let since = Instant::now();
        let is_started = false.into();
        Ok(Arc::new(Ticket { backlog: self, number, since, limits, weight, is_started }))
    }
}

impl Ticket {
    /// Gives `false` if the command has been withdrawn, and so must not run.
    pub(crate) fn start(&self) -> bool {
        let mut state = self.backlog.0.lock();
        let was_waiting = state.remove(self.number);
        self.is_started.fetch_or(was_waiting, Ordering::Relaxed) || was_waiting
    }

    /// Notes how long this ticket's command held up the queue.
    pub fn took(&self, duration: Duration) {
        let durations = &mut self.backlog.0.lock().durations;
        durations.rotate_left(1);
        durations[4] = duration;
    }

    /// Waits for the command's `outcome`. The command is withdrawn if it would start too late, or
    /// if this future is dropped before it starts.
    pub async fn wait<T>(&self, outcome: impl Future<Output = T>) -> Result<T, Error> {
        let mut caller = WaitingCaller { ticket: self, is_answered: false };
        let mut outcome = pin!(outcome);
        let answer = loop {
            match tokio::time::timeout(REVIEW_GAP, &mut outcome).await {
                Ok(answer) => break Ok(answer),
                Err(_) if self.withdraw_if_late() => break Err(too_long()),
                Err(_) => {}
            }
        };
        caller.is_answered = true;
        answer
    }

    fn withdraw_if_late(&self) -> bool {
        let mut state = self.backlog.0.lock();
        let Some(ahead) = state.index_of(self.number) else { return false };
        state.is_too_long(ahead, self.weight, self.since.elapsed(), self.limits)
            && state.remove(self.number)
    }
}

/// Withdraws the ticket when dropped, and notes how long the caller waited if it hung up.
struct WaitingCaller<'a> {
    ticket: &'a Ticket,
    is_answered: bool,
}

impl Drop for WaitingCaller<'_> {
    fn drop(&mut self) {
        let mut state = self.ticket.backlog.0.lock();
        state.remove(self.ticket.number);
        if !self.is_answered {
            state.patience = Some((Instant::now(), self.ticket.since.elapsed()));
        }
    }
}
