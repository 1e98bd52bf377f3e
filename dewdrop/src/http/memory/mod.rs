//! The account of the memory that requests hold, which no set of callers can push past its limit.
//!
//! Invariant: each stage of a request has a [`Pool`]. A request takes them in the order of
//! [`Memory`]'s fields, and waits for no other memory while it holds a page, so requests do not
//! wait for one another in a circle.

mod buffers;
mod pool;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

pub(super) use self::buffers::{Buffer, Buffers, Reservation};
pub(super) use self::pool::{Holder, MemoryPermit, Pool};
use super::access::Access;

pub(super) const DEFAULT_BYTES: usize = 640 << 20;
pub(super) const LEAST_BYTES: usize = 16 << 20;
/// The most memory that one page takes: a store ends a page at 4 MiB, and its last event may add 4.
pub(super) const PAGE_BYTES: usize = 8 << 20;

pub(super) struct Memory {
    /// Bodies on their way in.
    pub bodies: Arc<Pool>,
    /// Requests while they are decoded and handled.
    pub work: Arc<Pool>,
    /// Answers on their way out.
    pub answers: Arc<Buffers>,
    /// The large items of live streams on their way out.
    pub live: Arc<Buffers>,
    /// What is being read from the store.
    pub pages: Arc<Pool>,
    hasher: RandomState,
}

impl Memory {
    /// `patience` is how long a request waits for memory.
    pub(super) fn new(bytes: usize, patience: Duration) -> Self {
        let pool = |percent: usize| Pool::new(bytes / 100 * percent, patience);
        Self {
            bodies: pool(10),
            work: pool(40),
            answers: Buffers::new(pool(25), patience / 2),
            // A stream loses little when its item is dropped, so its reader gets less time.
            live: Buffers::new(pool(10), Duration::from_millis(500)),
            pages: pool(15),
            hasher: RandomState::new(),
        }
    }

    /// The account of a caller in a tenant. Admins have one tenant's share between them.
    pub(super) fn holder(&self, access: &Access, tenant: &str) -> Holder {
        Holder {
            tenant: self.hasher.hash_one(Some(tenant).filter(|_| !access.is_admin())),
            user: self.hasher.hash_one(access.user_name()),
        }
    }
}
