//! Makes commands that share a model wait their turn, and lets all others run side by side.
//!
//! A lane is one round with the models that it has. A request that needs one of them waits behind
//! that lane, and when the lane ends, those behind it go on together as the next.
//!
//! Invariant: a lane never waits for another, so there is no deadlock. Requests are placed oldest
//! first, and one that has to wait again keeps its free models, so none starves.

use std::sync::Arc;

use foldhash::HashMap;

use super::request::Request;
use crate::commit::backlog::Backlog;
use crate::error::Error;

/// The most commands that are decided and stored together.
const ROUND_COMMANDS: usize = 256;
/// A lane with this many models takes no more commands.
const ROUND_MODELS: usize = 2048;

pub(super) type LaneId = u64;

#[derive(Default)]
pub(super) struct Lanes {
    owners: HashMap<u64, Owner>,
    lanes: HashMap<LaneId, Lane>,
    issued: u64,
}

#[derive(Clone, Copy)]
struct Owner {
    lane: LaneId,
    /// The lane does not use the model, but keeps it for a request that waits behind it.
    is_reserved: bool,
    /// The lane whose reservation a handler's command has taken, which gets it back.
    displaced: Option<LaneId>,
}

#[derive(Default)]
struct Lane {
    locks: Vec<u64>,
    waiting: Vec<Request>,
    /// Set if its one request is `async`.
    actor: Option<Arc<str>>,
    backlog: Option<Arc<Backlog>>,
}

/// What is to be done once the lanes are unlocked.
#[derive(Default)]
pub(super) struct Placed {
    pub rounds: Vec<(LaneId, Vec<Request>)>,
    pub refused: Vec<(Request, Error)>,
    /// The one of `rounds` that takes more requests.
    open: Option<usize>,
    /// That of the lane which has ended.
    backlog: Option<Arc<Backlog>>,
}

impl Lanes {
    pub(super) fn submit(&mut self, mut request: Request) -> Placed {
        self.issued += 1;
        request.number = self.issued;
        let mut placed = Placed::default();
        self.place(request, false, &mut placed);
        placed
    }

    /// Ends a lane, and places those that waited behind it with the `returned`, which have no answer.
    pub(super) fn finish(&mut self, lane: LaneId, mut returned: Vec<Request>) -> Placed {
        let Lane { waiting, backlog, .. } = self.remove(lane);
        returned.extend(waiting);
        returned.sort_by_key(|request| request.number);
        let mut placed = Placed { backlog, ..Placed::default() };
        returned.into_iter().for_each(|request| self.place(request, true, &mut placed));
        placed
    }

    /// Ends a lane whose task has been dropped, and gives those that waited behind it.
    pub(super) fn abandon(&mut self, lane: LaneId) -> Vec<Request> {
        self.remove(lane).waiting
    }

    /// Gives a running lane one more model, unless another has it.
    pub(super) fn try_add(&mut self, lane: LaneId, lock: u64, request: &Request) -> bool {
        let is_free = self.owner_of(lock, request).is_none_or(|owner| owner.lane == lane);
        if is_free {
            self.take(lane, &[lock], false);
        }
        is_free
    }

    /// The backlog of the lane that `request` would wait behind.
    pub(super) fn backlog(&mut self, request: &Request) -> Option<Arc<Backlog>> {
        let owner = request.locks.iter().find_map(|&lock| self.owner_of(lock, request))?;
        Some(Arc::clone(self.lanes.get_mut(&owner.lane)?.backlog.get_or_insert_default()))
    }

    /// A handler's command ignores reservations, since they may be waiting for that handler.
    fn owner_of(&self, lock: u64, request: &Request) -> Option<Owner> {
        self.owners
            .get(&lock)
            .copied()
            .filter(|owner| !owner.is_reserved || request.waiter.is_none())
    }

    fn place(&mut self, mut request: Request, has_waited: bool, placed: &mut Placed) {
        let open = placed.open.filter(|&index| {
            let (lane, requests) = &placed.rounds[index];
            let models = self.lanes.get(lane).map_or(0, |lane| lane.locks.len());
            !request.is_async && requests.len() < ROUND_COMMANDS && models < ROUND_MODELS
        });
        let open_lane = open.map(|index| placed.rounds[index].0);
        let mut owners = request.locks.iter().filter_map(|&lock| self.owner_of(lock, &request));
        if let Some(owner) = owners.find(|owner| Some(owner.lane) != open_lane) {
            return self.queue(request, owner.lane, has_waited, placed);
        }
        // An `async` handler may take long, so it has a lane to itself.
        let actor = request.is_async.then(|| request.actor());
        if let Err(cycle) = request.wait_for(actor.as_ref()) {
            return placed.refused.push((request, cycle));
        }
        let index = open.unwrap_or_else(|| {
            self.issued += 1;
            let backlog = placed.backlog.clone();
            self.lanes.insert(self.issued, Lane { actor, backlog, ..Lane::default() });
            placed.rounds.push((self.issued, Vec::new()));
            placed.rounds.len() - 1
        });
        if !request.is_async {
            placed.open = Some(index);
        }
        let (lane, requests) = &mut placed.rounds[index];
        self.take(*lane, &request.locks, false);
        requests.push(request);
    }

    fn queue(&mut self, mut request: Request, id: LaneId, has_waited: bool, placed: &mut Placed) {
        if let Err(cycle) =
            request.wait_for(self.lanes.get(&id).and_then(|lane| lane.actor.as_ref()))
        {
            return placed.refused.push((request, cycle));
        }
        // A later command for the same aggregate must not join the open round ahead of this one.
        if request.aggregate.is_some()
            || placed.open.is_some_and(|open| placed.rounds[open].0 == id)
        {
            placed.open = None;
        }
        // The aggregate is always kept, which keeps its commands in order. Other models are kept only
        // after a whole wait, or a slow handler would hold up all that touch its waiters.
        let is_passed_on = has_waited && placed.rounds.iter().all(|(lane, _)| *lane != id);
        let kept = if is_passed_on { request.locks.len() } else { request.aggregate.iter().len() };
        self.take(id, &request.locks[..kept], true);
        self.lanes.entry(id).or_default().waiting.push(request);
    }

    fn take(&mut self, id: LaneId, locks: &[u64], is_reserved: bool) {
        let lane = self.lanes.entry(id).or_default();
        for &lock in locks {
            let old = self.owners.get(&lock).copied();
            if old.is_none_or(|old| old.is_reserved && !is_reserved) {
                let displaced = old.map(|old| old.lane).filter(|&old| old != id);
                self.owners.insert(lock, Owner { lane: id, is_reserved, displaced });
                lane.locks.push(lock);
            }
        }
    }

    fn remove(&mut self, id: LaneId) -> Lane {
        let lane = self.lanes.remove(&id).unwrap_or_default();
        for lock in &lane.locks {
            let Some(owner) = self.owners.get(lock).filter(|owner| owner.lane == id) else {
                continue;
            };
            match owner.displaced.filter(|earlier| self.lanes.contains_key(earlier)) {
                Some(lane) => {
                    self.owners.insert(*lock, Owner { lane, is_reserved: true, displaced: None })
                }
                None => self.owners.remove(lock),
            };
        }
        lane
    }
}
