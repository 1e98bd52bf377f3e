//! A store that fails on request.

mod tags;

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use dewdrop_runtime::Position;
use dewdrop_runtime::store::{
    Append, Appended, KeyLookup, KeyPage, KeyRecord, LogRead, Page, Slot, SlotChange, SlotVersion,
    Store, StoreError,
};
use tokio::sync::watch;

/// A kind of call to a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Call {
    /// An append to the log.
    Append,
    /// A read of one stream.
    ReadStream,
    /// A read of the whole log, a listing of its streams, or a search for tagged events.
    ReadLog,
    /// A request for the log's head.
    Head,
    /// A search for one or many idempotency keys, or a listing of them.
    FindKey,
    /// A read or a listing of slots, or a read of how far an index of tags has got.
    ReadSlot,
    /// A write or a deletion of a slot, a change of many together, or a page added to an index of tags.
    WriteSlot,
}

/// What happens to a call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Fault {
    /// It fails, and says that nothing was written.
    Fail,
    /// It is made after this long.
    Delay(Duration),
    /// It is made once the gate opens.
    Hold(Gate),
    /// It is made, and then the connection dies: a write commits, and its outcome is unknown.
    LoseReply,
    /// The connection dies first: a write does not commit, and its outcome is unknown.
    LoseRequest,
}

/// Holds calls until a test lets them go, so that it need not sleep. Clones share the gate.
#[derive(Clone, Debug, Default)]
pub struct Gate {
    is_reached: watch::Sender<bool>,
    is_open: watch::Sender<bool>,
}

impl Gate {
    /// A closed gate.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns once something has come to the gate.
    pub async fn reached(&self) {
        // The sender is `self`, so the wait cannot fail.
        let _ = self.is_reached.subscribe().wait_for(|&is_reached| is_reached).await;
    }

    /// Lets everything through, now and later.
    pub fn open(&self) {
        self.is_open.send_replace(true);
    }

    /// Waits at the gate. A handler under test can call this too.
    pub async fn pass(&self) {
        self.is_reached.send_replace(true);
        let _ = self.is_open.subscribe().wait_for(|&is_open| is_open).await;
    }
}

/// Wraps a store, counts the calls to it, and spoils the ones that a test names.
///
/// Give a clone to `Builder::store`, and keep one to inject faults with.
#[derive(Clone)]
pub struct FaultyStore {
    inner: Arc<dyn Store>,
    plans: Arc<Mutex<HashMap<Call, Plan>>>,
}

#[derive(Default)]
struct Plan {
    calls: usize,
    once: HashMap<usize, Fault>,
    always: Option<Fault>,
}

impl FaultyStore {
    /// Wraps `store`, with no faults yet.
    pub fn new(store: impl Store) -> Self {
        Self::around(Arc::new(store))
    }

    /// Wraps a store that `dewdrop::store::open` gave.
    pub fn around(store: Arc<dyn Store>) -> Self {
        Self { inner: store, plans: Arc::default() }
    }

    /// Spoils the `nth` call of this kind from now on, where 1 is the next.
    ///
    /// # Panics
    /// If `nth` is 0.
    #[track_caller]
    pub fn inject(&self, call: Call, nth: usize, fault: Fault) {
        assert!(nth > 0, "calls are counted from 1");
        let mut plans = self.plans();
        let plan = plans.entry(call).or_default();
        plan.once.insert(plan.calls + nth, fault);
    }

    /// Spoils every call of this kind, until [`FaultyStore::heal`].
    pub fn inject_always(&self, call: Call, fault: Fault) {
        self.plans().entry(call).or_default().always = Some(fault);
    }

    /// Removes every fault that has not struck yet.
    pub fn heal(&self) {
        self.plans()
            .values_mut()
            .for_each(|plan| *plan = Plan { calls: plan.calls, ..Plan::default() });
    }

    /// How many calls of this kind there have been.
    #[must_use]
    pub fn calls(&self, call: Call) -> usize {
        self.plans().get(&call).map_or(0, |plan| plan.calls)
    }

    fn plans(&self) -> MutexGuard<'_, HashMap<Call, Plan>> {
        self.plans.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next_fault(&self, call: Call) -> Option<Fault> {
        let mut plans = self.plans();
        let plan = plans.entry(call).or_default();
        plan.calls += 1;
        plan.once.remove(&plan.calls).or_else(|| plan.always.clone())
    }

    async fn spoil<T>(
        &self,
        call: Call,
        real: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let lost = || {
            let message = format!("injected fault: the connection died during {call:?}");
            if matches!(call, Call::Append | Call::WriteSlot) {
                StoreError::OutcomeUnknown(message)
            } else {
                StoreError::Failed(message)
            }
        };
        match self.next_fault(call) {
            None => {}
            Some(Fault::Fail) => {
                return Err(StoreError::Failed(format!("injected fault: {call:?} failed")));
            }
            Some(Fault::Delay(delay)) => tokio::time::sleep(delay).await,
            Some(Fault::Hold(gate)) => gate.pass().await,
            Some(Fault::LoseRequest) => return Err(lost()),
            Some(Fault::LoseReply) => {
                let _reply = real.await;
                return Err(lost());
            }
        }
        real.await
    }
}

impl fmt::Debug for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FaultyStore").finish_non_exhaustive()
    }
}

#[async_trait]
impl Store for FaultyStore {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.spoil(Call::Append, self.inner.append(append)).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        self.spoil(Call::ReadStream, self.inner.read_stream(stream, from, limit)).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        self.spoil(Call::ReadLog, self.inner.read_log(read)).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.spoil(Call::Head, self.inner.head()).await
    }

    async fn next_hint(&self, after: Position) -> Position {
        self.inner.next_hint(after).await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.spoil(Call::FindKey, self.inner.find_key(lookup)).await
    }

    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        self.spoil(Call::FindKey, self.inner.list_keys(from)).await
    }

    async fn list_streams(
        &self,
        from: &str,
        limit: usize,
    ) -> Result<Vec<(String, u64)>, StoreError> {
        self.spoil(Call::ReadLog, self.inner.list_streams(from, limit)).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        self.spoil(Call::ReadSlot, self.inner.read_slot(kind, key)).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        self.spoil(Call::WriteSlot, self.inner.write_slot(kind, key, expected, data)).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.spoil(Call::WriteSlot, self.inner.delete_slot(kind, key, expected)).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.spoil(Call::ReadSlot, self.inner.list_slots(kind, from, limit)).await
    }

    async fn read_slots(
        &self,
        kind: &str,
        keys: &[String],
    ) -> Result<Vec<Option<Slot>>, StoreError> {
        self.spoil(Call::ReadSlot, self.inner.read_slots(kind, keys)).await
    }

    async fn list_ranges(
        &self,
        kind: &str,
        ranges: &[Range<String>],
        limit: usize,
    ) -> Result<Vec<Vec<Slot>>, StoreError> {
        self.spoil(Call::ReadSlot, self.inner.list_ranges(kind, ranges, limit)).await
    }

    async fn find_keys(&self, lookups: &[KeyLookup]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        self.spoil(Call::FindKey, self.inner.find_keys(lookups)).await
    }

    fn is_transactional(&self) -> bool {
        self.inner.is_transactional()
    }

    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        self.spoil(Call::WriteSlot, self.inner.change_slots(changes)).await
    }

    async fn confirm(&self) -> Result<(), StoreError> {
        self.inner.confirm().await
    }

    fn tail_guard(&self) -> Option<&Arc<dewdrop_runtime::__private::TailGuard>> {
        self.inner.tail_guard()
    }

    fn database(&self) -> Option<&dyn dewdrop_runtime::__private::Database> {
        self.inner.database()
    }

    fn tags(&self) -> Option<&dyn dewdrop_runtime::__private::tags::Tags> {
        self.inner.tags().map(|_| self as _)
    }

    fn tables(&self) -> Option<&dyn dewdrop_runtime::__private::Tables> {
        self.inner.tables()
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.inner.close().await
    }
}
