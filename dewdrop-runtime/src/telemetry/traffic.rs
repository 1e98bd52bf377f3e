//! This node's own count of commands and queries, so that the console needs no recorder of metrics.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::{Clock, Micros};
use crate::error::ErrorKind;
use crate::handler::MessageKind;
use crate::work::Rejection;
use crate::work::effect::storable_text;

/// Threads count in different cache lines, since a query takes less time than a contended one does.
const SHARDS: usize = 16;
/// Latencies are counted from 2^8 ns to 2^36 ns, which is 69 s, with four buckets to each doubling.
const FIRST_POWER: u32 = 8;
const BUCKETS: usize = 28 * 4;
/// In a flood of one failure, its text is made no more often than this.
const TEXT_GAP: Micros = 1_000_000;
/// Failures are counted by the minute, and forgotten after this many.
pub(crate) const KEPT_MINUTES: i64 = 60;
/// For this many minutes after a failure, it is still worth a warning.
pub(crate) const RECENT_MINUTES: i64 = 5;
/// Past this many kinds of failure, tenants are not told apart. The program's types bound the rest.
const MOST_KEYS: usize = 1000;
const MINUTE: Micros = 60_000_000;

/// How many commands, or how many queries, have ended.
#[derive(Clone, Default)]
pub struct Counts {
    /// The latency buckets that are not empty, in order.
    buckets: BTreeMap<u8, u64>,
    refused: u64,
    failed: u64,
}

impl Counts {
    /// All of them, whatever their outcome.
    #[must_use]
    pub fn total(&self) -> u64 {
        self.buckets.values().sum()
    }

    /// Those that a rule, validation or a revision turned down.
    #[must_use]
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// Those that ended in any other error.
    #[must_use]
    pub fn failed(&self) -> u64 {
        self.failed
    }

    /// The time within which this share of them ended, to the nearest eighth.
    #[must_use]
    pub fn latency(&self, share: f64) -> Option<Duration> {
        let wanted = self.total() as f64 * share;
        let mut seen = 0;
        let (&bucket, _) = self.buckets.iter().find(|&(_, count)| {
            seen += count;
            seen as f64 >= wanted
        })?;
        let eighth = 1_u64 << (FIRST_POWER + u32::from(bucket / 4) - 3);
        Some(Duration::from_nanos(eighth * (9 + 2 * u64::from(bucket % 4))))
    }

    /// What has been counted since an `earlier` reading.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let gained = |(bucket, count): (&u8, &u64)| {
            let before = earlier.buckets.get(bucket).unwrap_or(&0);
            (count > before).then(|| (*bucket, count - before))
        };
        Self {
            buckets: self.buckets.iter().filter_map(gained).collect(),
            refused: self.refused.saturating_sub(earlier.refused),
            failed: self.failed.saturating_sub(earlier.failed),
        }
    }

    /// Adds the counts of another span of time.
    pub fn add(&mut self, other: &Self) {
        for (&bucket, count) in &other.buckets {
            *self.buckets.entry(bucket).or_default() += count;
        }
        self.refused += other.refused;
        self.failed += other.failed;
    }
}

#[repr(align(128))]
struct Counters {
    buckets: [AtomicU64; BUCKETS],
    refused: AtomicU64,
    failed: AtomicU64,
}

impl Default for Counters {
    fn default() -> Self {
        Self { buckets: [0; BUCKETS].map(AtomicU64::new), refused: 0.into(), failed: 0.into() }
    }
}

/// What tells failures apart.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FailureKey {
    /// The message's name.
    pub name: &'static str,
    /// The error's code.
    pub code: &'static str,
    /// `None` without tenants, and once there are too many keys.
    pub tenant: Option<Arc<str>>,
}

#[derive(Clone, Default)]
pub(crate) struct Failures {
    /// In the minutes that were asked for.
    pub count: u64,
    /// By the minute since 1970.
    counts: BTreeMap<i64, u64>,
    pub last_at: Micros,
    /// The text of a recent one, and when that happened.
    pub example: (String, Micros),
}

pub(crate) struct Traffic {
    /// Each shard's commands, and its queries.
    shards: Vec<[Counters; 2]>,
    failures: Mutex<BTreeMap<FailureKey, Failures>>,
    clock: Clock,
}

impl Traffic {
    pub(super) fn new(clock: Clock) -> Self {
        let shards = std::iter::repeat_with(Default::default).take(SHARDS).collect();
        Self { shards, failures: Mutex::default(), clock }
    }

    pub(crate) fn record(
        &self,
        (kind, name): (MessageKind, &'static str),
        tenant: Option<&Arc<str>>,
        time: Duration,
        error: Option<(ErrorKind, &dyn Display)>,
    ) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS);
        let counters =
            &self.shards[SHARD.with(|shard| *shard)][usize::from(kind == MessageKind::Query)];
        counters.buckets[bucket_of(time)].fetch_add(1, Ordering::Relaxed);
        let Some((kind, text)) = error else { return };
        if kind == ErrorKind::Conflict || Rejection::of(kind, "").is_some() {
            counters.refused.fetch_add(1, Ordering::Relaxed);
            return;
        }
        counters.failed.fetch_add(1, Ordering::Relaxed);
        let now = self.clock.micros();
        let mut all = self.failures.lock();
        let mut key = FailureKey { name, code: kind.code(), tenant: tenant.cloned() };
        if all.len() >= MOST_KEYS && !all.contains_key(&key) {
            key.tenant = None;
        }
        let failures = all.entry(key).or_default();
        if failures.counts.is_empty() || now - failures.example.1 > TEXT_GAP {
            failures.example = (storable_text(text), now);
        }
        *failures.counts.entry(now / MINUTE).or_default() += 1;
        if failures.counts.len() > KEPT_MINUTES as usize + 1 {
            failures.counts.pop_first();
        }
        failures.last_at = now;
    }

    /// The commands, and the queries, since the node started.
    pub(crate) fn counts(&self) -> [Counts; 2] {
        [0, 1].map(|kind| {
            let sum = |counter: &dyn Fn(&Counters) -> &AtomicU64| {
                self.shards.iter().map(|shard| counter(&shard[kind]).load(Ordering::Relaxed)).sum()
            };
            let buckets = (0..BUCKETS).map(|index| (index as u8, sum(&|one| &one.buckets[index])));
            Counts {
                buckets: buckets.filter(|&(_, count)| count > 0).collect(),
                refused: sum(&|one| &one.refused),
                failed: sum(&|one| &one.failed),
            }
        })
    }

    /// The failures of this minute and of the `minutes` before it.
    pub(crate) fn failures(&self, minutes: i64) -> Vec<(FailureKey, Failures)> {
        let minute = self.clock.micros() / MINUTE;
        let recent = |(key, failures): (&FailureKey, &Failures)| {
            let count = failures.counts.range(minute - minutes..).map(|(_, count)| count).sum();
            (count > 0).then(|| (key.clone(), Failures { count, ..failures.clone() }))
        };
        let mut all = self.failures.lock();
        all.retain(|_, failures| failures.last_at / MINUTE >= minute - KEPT_MINUTES);
        all.iter().filter_map(recent).collect()
    }
}

fn bucket_of(time: Duration) -> usize {
    let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX).max(1 << FIRST_POWER);
    let power = nanos.ilog2();
    let quarter = (nanos >> (power - 2)) & 3;
    ((power - FIRST_POWER) as usize * 4 + quarter as usize).min(BUCKETS - 1)
}
