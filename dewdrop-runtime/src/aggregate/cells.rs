//! One aggregate type's queues, and its cache of idle states.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Arc;

use foldhash::HashMap;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::mpsc::{self, error::TrySendError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::cell::Cell;
use super::repository::{Repository, State};
use super::round::KeyHistory;
use super::staleness::Staleness;
use super::turns::Turns;
use crate::commit::backlog::{Backlog, Busy};
use crate::commit::job::Job;
use crate::commit::outcome::CommandError;

/// The most commands that are decided and stored together.
const BATCH_COMMANDS: usize = 256;
/// The most aggregates of one type that have commands under way. A cell outlives a caller who gives
/// up, so with no limit an overload would leave ever more of them waiting for the store.
const BUSY_AGGREGATES: usize = 8192;

pub(super) type Queue = mpsc::Receiver<Box<Job>>;

pub(crate) struct Cells {
    pub repository: Repository,
    pub(super) turns: Option<Arc<Turns>>,
    pub(super) staleness: Staleness,
    table: Mutex<CellMap>,
    cell_permits: Arc<Semaphore>,
}

struct CellMap {
    /// A stream is here exactly while a task works on it. Sending and closing both take the lock,
    /// so no job is left in a closed queue.
    busy: HashMap<Arc<str>, Inbox>,
    idle: LruCache<Arc<str>, CachedState>,
}

struct Inbox {
    queue: mpsc::Sender<Box<Job>>,
    backlog: Option<Arc<Backlog>>,
    _permit: Option<OwnedSemaphorePermit>,
}

/// What a job that could not be queued has to wait for.
enum Lack {
    RoomIn(mpsc::Sender<Box<Job>>),
    CellPermit,
}

/// An aggregate's state, correct up to its revision. The store may have later events.
pub(crate) struct CachedState {
    pub state: State,
    /// The store is known or likely to have later events, so they are read before the next command.
    pub is_behind: bool,
    pub(super) keys: KeyHistory,
    /// When commands were last stored with this state.
    pub(super) last_round: Option<Instant>,
}

impl CachedState {
    pub(crate) fn new(state: State, is_behind: bool) -> Self {
        Self { state, is_behind, keys: KeyHistory::default(), last_round: None }
    }
}

impl Cells {
    pub(crate) fn new(repository: Repository) -> Arc<Self> {
        let capacity = NonZeroUsize::new(repository.services.settings.aggregate_cache)
            .unwrap_or(NonZeroUsize::MIN);
        let mut idle = LruCache::unbounded();
        idle.resize(capacity);
        Arc::new(Self {
            turns: Turns::new(&repository.services),
            staleness: Staleness::default(),
            cell_permits: Arc::new(Semaphore::new(BUSY_AGGREGATES)),
            repository,
            table: Mutex::new(CellMap { busy: HashMap::default(), idle }),
        })
    }

    /// The backlog of an aggregate's commands from outside, or `None` if the aggregate has no cell.
    pub(crate) fn backlog(&self, stream: &str) -> Option<Arc<Backlog>> {
        Some(Arc::clone(self.table.lock().busy.get_mut(stream)?.backlog.get_or_insert_default()))
    }

    /// Queues a command, waiting if its aggregate's queue is full, or if too many aggregates are busy.
    /// In the second case, a command from outside is refused instead.
    pub(crate) async fn submit(self: &Arc<Self>, stream: &Arc<str>, job: Box<Job>) {
        let mut waiting = self.try_submit(stream, job, None);
        while let Some((lack, job)) = waiting {
            let mut permit = None;
            match lack {
                Lack::CellPermit if job.permit.is_some() => {
                    let busy = Busy("too many aggregates have commands under way");
                    return job.answer(Err(CommandError::Failed(busy.into())));
                }
                Lack::CellPermit => {
                    permit = Arc::clone(&self.cell_permits).acquire_owned().await.ok()
                }
                Lack::RoomIn(queue) => {
                    let room = queue.reserve().await;
                    let _table = self.table.lock();
                    if let Some(room) = room.ok().filter(|_| !queue.is_closed()) {
                        return room.send(job);
                    }
                }
            }
            waiting = self.try_submit(stream, job, permit);
        }
    }

    /// Queues the job, starting a cell if there is none, or else gives it back.
    fn try_submit(
        self: &Arc<Self>,
        stream: &Arc<str>,
        mut job: Box<Job>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Option<(Lack, Box<Job>)> {
        let mut table = self.table.lock();
        if let Some(Inbox { queue, .. }) = table.busy.get(stream) {
            match queue.try_send(job) {
                Ok(()) => return None,
                Err(TrySendError::Full(job)) => return Some((Lack::RoomIn(queue.clone()), job)),
                // The Tokio runtime that ran the cell has gone, so a new cell is started.
                Err(TrySendError::Closed(returned)) => job = returned,
            }
        }
        let services = &self.repository.services;
        let _permit = permit.or_else(|| Arc::clone(&self.cell_permits).try_acquire_owned().ok());
        // A handler's command does not wait, since the busy cells may be waiting for it.
        if _permit.is_none() && !services.waits.is_in_handler() {
            return Some((Lack::CellPermit, job));
        }
        let (sender, queue) = mpsc::channel(services.settings.command_queue);
        table.busy.insert(Arc::clone(stream), Inbox { queue: sender, backlog: None, _permit });
        let cell = Cell::new(Arc::clone(self), Arc::clone(stream), table.idle.pop(stream), job);
        drop(table);
        services.writers.spawn(cell.run(queue));
        None
    }

    /// Moves waiting jobs to `jobs`.
    pub(super) fn take_waiting(queue: &mut Queue, jobs: &mut VecDeque<Box<Job>>) {
        while jobs.len() < BATCH_COMMANDS
            && let Ok(job) = queue.try_recv()
        {
            jobs.push_back(job);
        }
    }

    /// Ends a cell and caches its state, unless more jobs have come.
    pub(super) fn try_retire(
        &self,
        stream: &Arc<str>,
        queue: &mut Queue,
        cached: &mut Option<CachedState>,
    ) -> bool {
        let mut table = self.table.lock();
        if !queue.is_empty() {
            return false;
        }
        queue.close();
        let inbox = table.busy.remove(stream);
        // Ids that do not exist must not push real aggregates out of the cache.
        let kept = cached.take().filter(|cached| cached.state.exists);
        let evicted = kept.and_then(|cached| table.idle.push(Arc::clone(stream), cached));
        // A user's `Drop` must not run under the lock.
        drop(table);
        drop((inbox, evicted));
        true
    }

    /// Notes that `stream` was written to from outside its cell.
    pub(crate) fn mark_behind(&self, stream: &str) {
        if let Some(cached) = self.table.lock().idle.peek_mut(stream) {
            cached.is_behind = true;
        }
    }

    pub(crate) fn take_cached(&self, stream: &str) -> Option<CachedState> {
        self.table.lock().idle.pop(stream)
    }

    pub(crate) fn put_cached(&self, stream: Arc<str>, cached: CachedState) {
        self.table.lock().idle.put(stream, cached);
    }
}
