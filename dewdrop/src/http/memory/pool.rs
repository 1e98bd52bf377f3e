//! A pool of bytes that callers share through permits. Each caller has to leave some to the others.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::__private::edge::Busy;
use crate::Error;

/// Permits above this size leave an eighth of the pool to smaller permits, and wait in line.
const SMALL_BYTES: usize = 64 << 10;
/// The most requests of one caller that may wait in one pool.
const MOST_WAITING: usize = 2048;
/// Buffers grow stale without a signal, so a waiting request tries again this often.
const RETRY_GAP: Duration = Duration::from_millis(100);

/// The account that memory is counted against: hashes of a tenant's name and a user's. The default
/// stands for callers who are not known yet.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(in crate::http) struct Holder {
    pub(super) tenant: u64,
    pub(super) user: u64,
}

pub(in crate::http) struct Pool {
    capacity: usize,
    patience: Duration,
    accounts: Mutex<Accounts>,
    /// Each caller's line of waiting requests. Only the first in a line competes for memory, so
    /// many requests buy no advantage.
    lines: Mutex<HashMap<Holder, Arc<tokio::sync::Mutex<()>>>>,
    freed: Notify,
}

#[derive(Default)]
struct Accounts {
    total: usize,
    tenants: HashMap<u64, usize>,
    callers: HashMap<Holder, usize>,
}

/// Bytes of a pool, which go back when this is dropped.
pub(in crate::http) struct MemoryPermit {
    pool: Arc<Pool>,
    pub(super) holder: Holder,
    bytes: usize,
}

impl Accounts {
    /// A tenant may have four fifths of what other tenants leave, and a caller three quarters of
    /// what the tenant's other callers leave of that. So a newcomer always finds some memory.
    fn has_room(&self, holder: Holder, more: usize, capacity: usize) -> bool {
        let tenant = self.tenants.get(&holder.tenant).copied().unwrap_or(0);
        let own = self.callers.get(&holder).copied().unwrap_or(0);
        let for_tenant = capacity.saturating_sub(self.total - tenant) / 5 * 4;
        own + more <= for_tenant.saturating_sub(tenant - own) / 4 * 3
    }

    fn change(&mut self, holder: Holder, from: usize, to: usize) {
        fn change<K>(entry: Entry<'_, K, usize>, from: usize, to: usize) {
            match entry {
                Entry::Occupied(own) if *own.get() - from + to == 0 => drop(own.remove()),
                Entry::Occupied(mut own) => *own.get_mut() = *own.get() - from + to,
                Entry::Vacant(own) => drop(own.insert(to)),
            }
        }
        self.total = self.total - from + to;
        change(self.tenants.entry(holder.tenant), from, to);
        change(self.callers.entry(holder), from, to);
    }
}

impl Pool {
    pub(super) fn new(capacity: usize, patience: Duration) -> Arc<Self> {
        let accounts = Mutex::default();
        let lines = Mutex::default();
        let freed = Notify::new();
        Arc::new(Self { capacity, patience, accounts, lines, freed })
    }

    /// A permit for no bytes yet.
    pub(super) fn empty_permit(self: &Arc<Self>, holder: Holder) -> MemoryPermit {
        MemoryPermit { pool: Arc::clone(self), holder, bytes: 0 }
    }

    /// Waits for a permit, and fails with [`Busy`] if the memory does not come free in time.
    pub(in crate::http) async fn permit(
        self: &Arc<Self>,
        holder: Holder,
        bytes: usize,
    ) -> Result<MemoryPermit, Error> {
        let mut permit = self.empty_permit(holder);
        permit.grow(bytes, || false).await.map(|()| permit)
    }

    pub(super) fn used_by(&self, holder: Holder) -> usize {
        self.accounts.lock().callers.get(&holder).copied().unwrap_or(0)
    }

    fn line_of(&self, holder: Holder) -> Option<Arc<tokio::sync::Mutex<()>>> {
        let mut lines = self.lines.lock();
        if !lines.contains_key(&holder) {
            lines.retain(|_, line| Arc::strong_count(line) > 1);
        }
        let line = lines.entry(holder).or_default();
        (Arc::strong_count(line) <= MOST_WAITING).then(|| Arc::clone(line))
    }
}

impl MemoryPermit {
    /// Grows the permit to at least `bytes`, if the memory is free now. A request for more than
    /// half of the pool counts as half, and so runs almost alone. `make_room` frees some memory, or
    /// gives `false`.
    pub(super) fn try_grow(&mut self, bytes: usize, make_room: impl Fn() -> bool) -> bool {
        let capacity = self.pool.capacity;
        let usable = if bytes > SMALL_BYTES { capacity / 8 * 7 } else { capacity };
        let bytes = bytes.min(capacity / 2);
        while bytes > self.bytes {
            let mut accounts = self.pool.accounts.lock();
            if accounts.has_room(self.holder, bytes - self.bytes, usable) {
                accounts.change(self.holder, self.bytes, bytes);
                self.bytes = bytes;
            } else {
                drop(accounts);
                if !make_room() {
                    return false;
                }
            }
        }
        true
    }

    /// As [`MemoryPermit::try_grow`], but waits for the memory.
    pub(super) async fn grow(
        &mut self,
        bytes: usize,
        make_room: impl Fn() -> bool + Send + Sync,
    ) -> Result<(), Error> {
        if bytes <= SMALL_BYTES.max(self.bytes) && self.try_grow(bytes, &make_room) {
            return Ok(());
        }
        Box::pin(self.grow_in_turn(bytes, make_room)).await
    }

    async fn grow_in_turn(
        &mut self,
        bytes: usize,
        make_room: impl Fn() -> bool + Send + Sync,
    ) -> Result<(), Error> {
        let pool = Arc::clone(&self.pool);
        let busy = || Busy("the gateway has no memory to spare");
        let line = pool.line_of(self.holder).ok_or_else(busy)?;
        let wait = async {
            let _first = line.lock().await;
            loop {
                let mut freed = pin!(pool.freed.notified());
                freed.as_mut().enable();
                if self.try_grow(bytes, &make_room) {
                    return;
                }
                // After a notification or a timeout alike, the loop tries again.
                let _ = tokio::time::timeout(RETRY_GAP, freed).await;
            }
        };
        Ok(tokio::time::timeout(pool.patience, wait).await.map_err(|_| busy())?)
    }

    /// Sets the permit's size with no check, for memory that is in use already. If that exceeds the
    /// caller's share, the caller's next requests wait.
    pub(in crate::http) fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if bytes != before {
            self.pool.accounts.lock().change(self.holder, before, bytes);
        }
        // Small permits come and go too often to wake every waiter for each.
        if before > bytes + SMALL_BYTES {
            self.pool.freed.notify_waiters();
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        self.set(0);
    }
}
