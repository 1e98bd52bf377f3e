//! Makes nodes take turns at an aggregate or a decision model that several of them write.
//!
//! A node that loses a race has to read before it tries again, and by then the winner's next append
//! is on its way, so the loser would starve. It stores a ticket instead. Nodes that see a ticket for
//! an aggregate queue behind it with their own.
//!
//! Invariant: a turn only saves conflicts. Each append still expects its revision, so any failure
//! here just lets the cell go on without a turn.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::clock::{Micros, later};
use crate::error::Error;
use crate::handler::Services;
use crate::message::fields::hash;
use crate::store::Slots;
use crate::store::kinds::TURN;

/// While an aggregate has commands this close together, the tickets are read this often.
const LOOK_GAP: Duration = Duration::from_millis(25);
/// A ticket that has been first for this long is removed, since its node may have died.
const LONGEST_TURN: Duration = Duration::from_millis(250);
/// Whoever reads a ticket of this age removes it.
const TICKET_LIFETIME: Duration = Duration::from_secs(10);
const MOST_TICKETS: usize = 1024;
const POLL_GAP: Duration = Duration::from_millis(1);

pub(crate) struct Turns {
    services: Arc<Services>,
    /// Each holds the time of its making.
    tickets: Slots<Micros>,
    last_look: Mutex<Look>,
}

#[derive(Default)]
struct Look {
    began: Option<Instant>,
    /// The keys of the tickets, in order.
    keys: Vec<String>,
}

/// The key of a ticket that has to be given back.
pub(crate) struct Turn(String);

/// What the keys of a stream's tickets start with. Streams that share it only share their turns.
fn prefix_of(stream: &str) -> String {
    format!("{:016x}-", hash(stream.as_bytes()))
}

impl Turns {
    /// `None` for a store whose slots are too slow for this.
    pub(crate) fn new(services: &Arc<Services>) -> Option<Arc<Self>> {
        let tickets = Slots::new(&services.store, TURN);
        let turns = Self { services: Arc::clone(services), tickets, last_look: Mutex::default() };
        services.store.is_transactional().then(|| Arc::new(turns))
    }

    /// Whether another node was lately seen to wait for a stream. `last_round` is when this node last
    /// worked on the stream; if that was just now, an old look is renewed in the background.
    pub(crate) fn is_wanted(self: &Arc<Self>, stream: &str, last_round: Option<Instant>) -> bool {
        let now = Instant::now();
        let is_within = |gap, since: Option<Instant>| since.is_some_and(|since| now - since < gap);
        let mut look = self.last_look.lock();
        if !is_within(LONGEST_TURN, look.began) {
            look.keys.clear();
        }
        if is_within(LOOK_GAP, last_round) && !is_within(LOOK_GAP, look.began) {
            look.began = Some(now);
            let turns = Arc::clone(self);
            self.services.follow(async move {
                if let Err(error) = turns.look().await {
                    tracing::debug!(%error, "cannot see whether other nodes wait for an aggregate");
                }
            });
        }
        !look.keys.is_empty() && {
            let prefix = prefix_of(stream);
            look.keys.iter().any(|key| key.starts_with(&prefix))
        }
    }

    async fn look(&self) -> Result<Vec<String>, Error> {
        let now = self.services.settings.clock.micros();
        let mut keys = Vec::new();
        for slot in self.services.store.list_slots(TURN, "", MOST_TICKETS).await? {
            let key = slot.key.clone();
            match self.tickets.decode(slot) {
                Ok(ticket) if later(ticket.value, TICKET_LIFETIME) > now => keys.push(key),
                _ => self.tickets.remove(&key).await?,
            }
        }
        *self.last_look.lock() = Look { began: Some(Instant::now()), keys: keys.clone() };
        Ok(keys)
    }

    /// Waits until the nodes that asked for the stream earlier have had it.
    pub(crate) async fn take(&self, stream: &str) -> Turn {
        let prefix = prefix_of(stream);
        // Tickets are numbered, since the nodes' clocks may differ.
        let number = |key: &String| key.strip_prefix(&prefix)?.split('-').next()?.parse().ok();
        let last: Option<u32> = self.last_look.lock().keys.iter().filter_map(number).max();
        let next = last.map_or(0, |last| last.wrapping_add(1));
        let own = format!("{prefix}{next:010}-{}", crate::random::id().simple());
        if let Err(error) = self.wait(&prefix, &own).await {
            tracing::debug!(%error, "a command goes on without its turn");
        }
        Turn(own)
    }

    async fn wait(&self, prefix: &str, own: &String) -> Result<(), Error> {
        self.tickets.create(own, &self.services.settings.clock.micros()).await?;
        let mut holder = (String::new(), Instant::now());
        loop {
            let mut queue = self.look().await?;
            queue.retain(|key| key.starts_with(prefix));
            let Some(ahead @ 1..) = queue.iter().position(|key| key == own) else { return Ok(()) };
            if queue[0] != holder.0 {
                holder = (queue.swap_remove(0), Instant::now());
            }
            let held = holder.1.elapsed();
            if held > LONGEST_TURN {
                self.tickets.remove(&holder.0).await?;
            } else {
                tokio::time::sleep(POLL_GAP * (ahead as u32 - 1) + POLL_GAP / 4 + held / 8).await;
            }
        }
    }

    pub(crate) async fn give_back(&self, Turn(key): Turn) {
        if let Err(error) = self.tickets.remove(&key).await {
            tracing::debug!(%error, "a ticket is left for the next node to remove");
        }
        self.last_look.lock().keys.retain(|other| *other != key);
    }
}
