//! The permits that limit how many live streams are open on this node.
//!
//! Anyone may take a free permit. When there is none, a new stream takes one from the tenant, or
//! else the user, that holds far more than its own does, so nobody can shut the others out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use crate::http::access::Caller;
use crate::http::failure::Failure;
use crate::http::shared::Shared;

/// A stream counts once more against the limit for each time that its request needs this much
/// memory.
const PLACE_BYTES: usize = 64 << 10;

pub(in crate::http) struct Streams {
    limit: usize,
    open: Mutex<Open>,
    is_ending: watch::Sender<bool>,
}

#[derive(Default)]
struct Open {
    streams: BTreeMap<u64, OpenStream>,
    taken: usize,
    issued: u64,
}

struct OpenStream {
    /// The name of the caller's tenant.
    tenant: String,
    is_admin: bool,
    user: Option<String>,
    /// How many times the stream counts against the limit.
    places: usize,
    /// Dropping this sender ends the stream.
    _alive: oneshot::Sender<()>,
}

/// One stream's right to stay open.
pub(super) struct StreamPermit {
    shared: Arc<Shared>,
    number: u64,
    alive: oneshot::Receiver<()>,
    /// The token with which the stream was opened.
    token: Option<String>,
}

impl OpenStream {
    /// The tenant that the stream counts against. Admins count as one more tenant, which is `None`.
    fn group(&self) -> Option<&str> {
        Some(&*self.tenant).filter(|_| !self.is_admin)
    }
}

impl Open {
    fn remove(&mut self, number: u64) {
        self.taken -= self.streams.remove(&number).map_or(0, |stream| stream.places);
    }

    /// The newest stream of whoever has to give way to `new`.
    fn giving_way_to(&self, new: &OpenStream) -> Option<u64> {
        let mut groups = BTreeMap::<_, BTreeMap<_, usize>>::new();
        for stream in self.streams.values() {
            *groups.entry(stream.group()).or_default().entry(&stream.user).or_default() +=
                stream.places;
        }
        let total = |group| groups.get(&group).map_or(0, |users| users.values().sum::<usize>());
        let largest = groups.keys().copied().max_by_key(|&group| total(group))?;
        let is_other = total(largest) > total(new.group()) + new.places;
        let group = if is_other { largest } else { new.group() };
        let users = groups.get(&group)?;
        let (&user, &places) = users.iter().max_by_key(|&(_, places)| places)?;
        if !is_other && places <= users.get(&new.user).unwrap_or(&0) + new.places {
            return None;
        }
        let mut newest_first = self.streams.iter().rev();
        newest_first.find(|(_, one)| one.group() == group && one.user == *user).map(|(&key, _)| key)
    }
}

impl Streams {
    pub(in crate::http) fn new(limit: usize, is_ending: watch::Sender<bool>) -> Self {
        Self { limit, open: Mutex::default(), is_ending }
    }

    /// The users who have a stream open on this node, in the tenant named `tenant`.
    pub(in crate::http) fn users(&self, tenant: &str) -> BTreeSet<String> {
        let open = self.open.lock();
        let streams = open.streams.values().filter(|stream| stream.tenant == tenant);
        streams.filter_map(|stream| stream.user.clone()).collect()
    }
}

impl StreamPermit {
    /// `bytes` is what the stream's request keeps in memory.
    pub(super) fn take(caller: &Caller, bytes: usize) -> Result<Self, Failure> {
        let Streams { limit, open, is_ending } = &caller.shared.streams;
        if *is_ending.borrow() {
            return Err(Failure::busy("this node is shutting down"));
        }
        let (_alive, alive) = oneshot::channel();
        let stream = OpenStream {
            tenant: caller.edge.tenant().to_owned(),
            is_admin: caller.access.is_admin(),
            user: caller.access.user_name().map(str::to_owned),
            places: (bytes / PLACE_BYTES).min(limit.saturating_sub(1)) + 1,
            _alive,
        };
        let mut open = open.lock();
        while open.taken + stream.places > *limit {
            let number = open.giving_way_to(&stream).ok_or_else(|| {
                let message = format!("at most {limit} streams may be open");
                Failure::new(StatusCode::TOO_MANY_REQUESTS, "too_many_streams", message)
            })?;
            open.remove(number);
        }
        let number = open.issued;
        (open.issued, open.taken) = (number + 1, open.taken + stream.places);
        open.streams.insert(number, stream);
        Ok(Self { shared: Arc::clone(&caller.shared), number, alive, token: caller.token.clone() })
    }

    /// Returns once the permit has been given to another stream, all streams are to end, or the
    /// stream's token has ceased to be valid.
    pub(super) async fn lost(&mut self) {
        let mut is_ending = self.shared.streams.is_ending.subscribe();
        let token_ends = async {
            match &self.token {
                Some(token) => self.shared.until_invalid(token).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            // Nothing is ever sent, so this wait ends only when the sender is dropped.
            _ = &mut self.alive => {}
            _ = is_ending.wait_for(|is_ending| *is_ending) => {}
            () = token_ends => {}
        }
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        self.shared.streams.open.lock().remove(self.number);
    }
}
