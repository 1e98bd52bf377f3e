//! What an operator sees of a processor.

use std::time::SystemTime;

use super::runner::Runner;
use super::state::Segment;
use crate::error::Error;
use crate::message::{AnyEvent, Position};

/// Counting a processor's backlog stops at this many events.
pub(crate) const MOST_COUNTED: usize = 10_000;

/// A processor's state on all nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProcessorStatus {
    pub(crate) is_stopped: bool,
    pub(crate) segments: Vec<SegmentStatus>,
}

impl ProcessorStatus {
    /// The status of a processor whose runners have these.
    pub(crate) fn joined(parts: Vec<Self>) -> Self {
        Self {
            is_stopped: parts.iter().all(|part| part.is_stopped),
            segments: parts.into_iter().flat_map(|part| part.segments).collect(),
        }
    }

    /// Whether the processor was stopped, and not started since.
    #[must_use]
    pub fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    /// The processor's segments, in order.
    #[must_use]
    pub fn segments(&self) -> &[SegmentStatus] {
        &self.segments
    }

    /// The sum of the segments' lags.
    #[must_use]
    pub fn lag(&self) -> u64 {
        self.segments.iter().map(SegmentStatus::lag).sum()
    }

    /// Whether every stored event is handled or parked.
    #[must_use]
    pub fn is_caught_up(&self) -> bool {
        self.segments.iter().all(SegmentStatus::is_caught_up)
    }

    /// Whether any segment is replaying.
    #[must_use]
    pub fn is_replaying(&self) -> bool {
        self.segments.iter().any(SegmentStatus::is_replaying)
    }

    /// How many dead letters the segments have counted.
    #[must_use]
    pub fn dead_letters(&self) -> usize {
        self.segments.iter().map(|segment| segment.dead_letters).sum()
    }

    /// The first error among the segments.
    #[must_use]
    pub fn error(&self) -> Option<&str> {
        self.segments.iter().find_map(SegmentStatus::error)
    }
}

/// The state of one segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentStatus {
    tenant: String,
    context: Option<String>,
    index: usize,
    owner: Option<String>,
    position: Position,
    lag: u64,
    waiting_since: Option<SystemTime>,
    is_caught_up: bool,
    replay_until: Option<Position>,
    error: Option<String>,
    dead_letters: usize,
}

impl SegmentStatus {
    /// The tenant that the segment belongs to.
    #[must_use]
    pub fn tenant(&self) -> &str {
        &self.tenant
    }

    /// The context whose log the segment reads, or `None` for its own tenant's log.
    #[must_use]
    pub fn context(&self) -> Option<&str> {
        self.context.as_deref()
    }

    /// The segment's number, from 0, which `split_segment` and `merge_segment` take.
    #[must_use]
    pub fn index(&self) -> usize {
        self.index
    }

    /// The node that has the segment's lease.
    #[must_use]
    pub fn owner(&self) -> Option<&str> {
        self.owner.as_deref()
    }

    /// How far the segment has read the log.
    #[must_use]
    pub fn position(&self) -> Position {
        self.position
    }

    /// How many stored events the segment has still to handle. Counting stops at 10,000 for the
    /// processor.
    #[must_use]
    pub fn lag(&self) -> u64 {
        self.lag
    }

    /// When the oldest event that the segment has still to handle happened.
    #[must_use]
    pub fn waiting_since(&self) -> Option<SystemTime> {
        self.waiting_since
    }

    /// Whether the segment has no event left to handle.
    #[must_use]
    pub fn is_caught_up(&self) -> bool {
        self.is_caught_up
    }

    /// Whether the segment is handling events again, after a reset.
    #[must_use]
    pub fn is_replaying(&self) -> bool {
        self.replay_until.is_some()
    }

    /// Where the replay ends, while there is one.
    #[must_use]
    pub fn replay_until(&self) -> Option<Position> {
        self.replay_until
    }

    /// What holds the segment up: a handler that is being retried, a failing store, or too many
    /// dead letters.
    #[must_use]
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }
}

impl Runner {
    pub(crate) async fn status(&self) -> Result<ProcessorStatus, Error> {
        let mut state = self.freshest_state().await?;
        let now = self.services.settings.clock.micros();
        state.expire(now);
        let halt = state.unfinished_reset(now);
        let mut backlog = Vec::new();
        let count = |event: &AnyEvent| {
            backlog.push((self.sequence_of(event), event.position(), event.timestamp()));
            backlog.len() < MOST_COUNTED
        };
        self.scan_after(state.position(), count).await?;
        let counted_to =
            backlog.last().filter(|_| backlog.len() == MOST_COUNTED).map(|last| last.1);
        let status = |(index, segment): (usize, Segment)| {
            let position = segment.checkpoint.whole();
            let mut waiting =
                backlog.iter().filter(|(sequence, at, _)| *at > position && segment.has(sequence));
            let first = waiting.next();
            let next = first.map(|first| first.1).or(counted_to.map(|end| end.max(position)));
            let replayed = segment.replays.iter().map(|part| part.checkpoint.position).max();
            SegmentStatus {
                tenant: self.services.tenant_name().to_owned(),
                context: self.context.clone(),
                index,
                position,
                lag: u64::from(first.is_some()) + waiting.count() as u64,
                waiting_since: first.map(|first| first.2),
                is_caught_up: next.is_none(),
                replay_until: replayed
                    .filter(|&until| position < until && next.is_some_and(|next| next <= until)),
                error: halt
                    .or(segment.health.problem.as_ref().map(|problem| problem.text()))
                    .map(str::to_owned),
                dead_letters: segment.health.letters,
                owner: segment.owner.map(|owner| owner.node),
            }
        };
        let segments = state.segments.into_iter().enumerate().map(status).collect();
        Ok(ProcessorStatus { is_stopped: state.is_stopped, segments })
    }
}

/// The figures that metrics report for one processor.
#[derive(Clone, Copy, Default)]
pub(crate) struct Gauges {
    pub lag: u64,
    pub lag_seconds: f64,
    pub dead_letters: usize,
    pub sagas: Option<usize>,
}
