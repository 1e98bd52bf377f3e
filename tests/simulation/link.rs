//! One node's connection to the shared store: slow, lossy, and held while the node is frozen.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use dewdrop::Position;
use dewdrop::store::{
    Append, Appended, KeyLookup, KeyRecord, LogRead, Page, Slot, SlotChange, SlotVersion, Store,
    StoreError, async_trait,
};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use crate::world::World;

/// The runtime writes these in a hash map's order, so they must not roll dice or enter the trace.
const SNAPSHOT: &str = "snapshot";
/// After 16 events of a page, a read model yields or not by the real time that it has taken.
const PAGE: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Running,
    Frozen,
    /// For good: a restart gets a new link.
    Dead,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Fail,
    LoseRequest,
    LoseReply,
    /// The caller loses the connection, and the write takes effect seconds later.
    ArriveLate,
    Stall,
}

#[derive(Clone)]
pub struct Link {
    pub world: Arc<World>,
    pub machine: usize,
    condition: watch::Sender<Condition>,
    /// Rung just before and just after each write takes effect.
    writing: Arc<Notify>,
}

impl Link {
    pub fn new(world: &Arc<World>, machine: usize) -> Self {
        let condition = watch::Sender::new(Condition::Running);
        Self { world: Arc::clone(world), machine, condition, writing: Arc::default() }
    }

    pub fn set(&self, condition: Condition) {
        self.world.note(self.machine, format_args!("is {condition:?}"));
        self.condition.send_replace(condition);
    }

    pub async fn until(&self, condition: Condition) {
        if *self.condition.borrow() != condition {
            // The sender is `self`, so the wait cannot fail.
            let _ = self.condition.subscribe().wait_for(|now| *now == condition).await;
        }
    }

    pub async fn next_write(&self) {
        self.writing.notified().await;
    }

    async fn travel(&self, is_write: bool) {
        if is_write {
            self.writing.notify_waiters();
        }
        sleep(self.world.millis(1..=self.world.weather.latency)).await;
        self.until(Condition::Running).await;
    }

    fn next_fault(&self, is_write: bool) -> Option<Fault> {
        let world = &self.world;
        // Writes are fewer than reads, and their faults matter more.
        let rate = world.weather.faults * if is_write { 2 } else { 1 };
        if !world.is_stormy() || world.roll(1..=1000) > rate {
            return None;
        }
        let (fault, name) = match world.pick(if is_write { 6 } else { 3 }) {
            0 => (Fault::Stall, "store calls stalled"),
            1 | 2 if !is_write => (Fault::Fail, "reads failed"),
            1 => (Fault::Fail, "writes failed"),
            2 => (Fault::LoseRequest, "writes lost"),
            3 => (Fault::ArriveLate, "writes arrived late"),
            _ => (Fault::LoseReply, "writes' replies lost"),
        };
        world.count(name);
        Some(fault)
    }

    async fn read<T>(
        &self,
        what: String,
        real: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.travel(false).await;
        let fault = self.next_fault(false);
        self.world.note(self.machine, format_args!("{what}{}", Struck(fault)));
        let reply = if fault == Some(Fault::Fail) { Err(failed()) } else { real.await };
        self.reply(fault, false).await;
        reply
    }

    async fn write<T: Send + 'static>(
        &self,
        what: String,
        real: impl Future<Output = Result<T, StoreError>> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.travel(true).await;
        let fault = self.next_fault(true);
        let world = Arc::clone(&self.world);
        let machine = self.machine;
        if fault.is_some() {
            world.note(machine, format_args!("{what}{}", Struck(fault)));
        }
        let real = async move {
            let reply = real.await;
            world.note(machine, format_args!("{what} -> {:?}", reply.as_ref().map(drop)));
            reply
        };
        let unknown = || Err(StoreError::OutcomeUnknown("the simulated connection died".into()));
        let reply = match fault {
            None | Some(Fault::Stall) => real.await,
            Some(Fault::Fail) => Err(failed()),
            Some(Fault::LoseRequest) => unknown(),
            Some(Fault::LoseReply) => {
                drop(real.await);
                unknown()
            }
            Some(Fault::ArriveLate) => {
                let delay = self.world.millis(1..=8000);
                tokio::spawn(async move {
                    sleep(delay).await;
                    real.await
                });
                unknown()
            }
        };
        self.reply(fault, true).await;
        reply
    }

    async fn reply(&self, fault: Option<Fault>, is_write: bool) {
        if fault == Some(Fault::Stall) {
            // Some outlast the lease, while the node's other calls go on.
            let longest = if self.world.one_in(5) { 9000 } else { 1000 };
            sleep(self.world.millis(100..=longest)).await;
        }
        self.travel(is_write).await;
    }
}

fn failed() -> StoreError {
    StoreError::Failed("the simulated store failed".into())
}

struct Struck(Option<Fault>);

impl fmt::Display for Struck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.map_or(Ok(()), |fault| write!(f, " [{fault:?}]"))
    }
}

#[async_trait]
impl Store for Link {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        let mut what = format!("append {} at {:?}", append.stream, append.expected);
        for event in &append.events {
            what += &format!(" {}{}", event.event_type(), String::from_utf8_lossy(event.payload()));
        }
        for key in &append.keys {
            what += &format!(" {}={}", key.key, key.outcome);
        }
        let store = self.world.store.clone();
        self.write(what, async move { store.append(append).await }).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        let real = self.world.store.read_stream(stream, from, limit);
        self.read(format!("read {stream} from {from}"), real).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        let mut read = read.clone();
        read.limit = read.limit.min(PAGE);
        let real = self.world.store.read_log(&read);
        self.read(format!("read the log from {}", read.from), real).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.read("head".into(), self.world.store.head()).await
    }

    async fn next_hint(&self, after: Position) -> Position {
        if !self.world.weather.has_hints {
            return std::future::pending().await;
        }
        let hint = self.world.store.next_hint(after).await;
        self.travel(false).await;
        hint
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.read(format!("find {}", lookup.key), self.world.store.find_key(lookup)).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        let real = self.world.store.read_slot(kind, key);
        if kind == SNAPSHOT {
            self.until(Condition::Running).await;
            return real.await;
        }
        self.read(format!("read {kind} {key}"), real).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        if kind == SNAPSHOT {
            self.until(Condition::Running).await;
            return self.world.store.write_slot(kind, key, expected, data).await;
        }
        let what = format!("write {kind} {key}");
        let world = Arc::clone(&self.world);
        let kind = kind.to_owned();
        let key = key.to_owned();
        let data = data.to_vec();
        let real = async move {
            let reply = world.store.write_slot(&kind, &key, expected, &data).await;
            reply.inspect(|_| world.show(&data))
        };
        self.write(what, real).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        let what = format!("delete {kind} {key}");
        let store = self.world.store.clone();
        let kind = kind.to_owned();
        let key = key.to_owned();
        self.write(what, async move { store.delete_slot(&kind, &key, expected).await }).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        let real = self.world.store.list_slots(kind, from, limit);
        self.read(format!("list {kind} {from}"), real).await
    }

    async fn read_slots(
        &self,
        kind: &str,
        keys: &[String],
    ) -> Result<Vec<Option<Slot>>, StoreError> {
        // Answers end early at times, as those with large slots do.
        let count = if self.world.one_in(4) { keys.len().div_ceil(2) } else { keys.len() };
        let real = self.world.store.read_slots(kind, &keys[..count]);
        self.read(format!("read {kind} {}", keys[..count].join(" ")), real).await
    }

    async fn list_ranges(
        &self,
        kind: &str,
        ranges: &[Range<String>],
        limit: usize,
    ) -> Result<Vec<Vec<Slot>>, StoreError> {
        let real = self.world.store.list_ranges(kind, ranges, limit);
        self.read(format!("list {} ranges of {kind}", ranges.len()), real).await
    }

    fn is_transactional(&self) -> bool {
        self.world.weather.has_transactions
    }

    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        let name = |change: &SlotChange| {
            let verb = if change.data.is_some() { "write" } else { "delete" };
            format!("{verb} {} {}", change.kind, change.key)
        };
        let what = changes.iter().map(name).collect::<Vec<_>>().join(", ");
        let world = Arc::clone(&self.world);
        let real = async move {
            let reply = world.store.change_slots(changes.clone()).await;
            let written = changes.iter().filter_map(|change| change.data.as_ref());
            reply.inspect(|_| written.for_each(|data| world.show(data)))
        };
        self.write(what, real).await
    }
}
