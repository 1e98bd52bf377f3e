//! A processor's state: the segments, leases and checkpoints that its nodes share in one slot.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::clock::Micros;
use crate::message::fields::hash;
use crate::message::{AnyEvent, Position};
use crate::store::SeenEvent;

/// Each sequence falls on one of this many points, and a segment is a range of them.
pub(super) const POINTS: u32 = 1 << 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ProcessorState {
    pub is_stopped: bool,
    /// No node works before this time, because a reset or a resegment is under way. The pause runs
    /// out by itself, in case the node that makes the change dies.
    pub paused_until: Micros,
    /// The id of the change that holds the pause.
    pub paused_by: Uuid,
    /// A reset has begun and not ended, so the processor's output may be half deleted.
    pub is_resetting: bool,
    /// The number of segments that the program last asked for.
    pub declared: u32,
    /// Whether this is a SQL read model, whose checkpoint belongs to rows in the same database.
    #[serde(rename = "hasTable")]
    pub is_sql_model: bool,
    /// Whether this is a generation of a stored view.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_view: bool,
    /// The live nodes that are willing to run the processor, each with the end of its lease.
    pub nodes: BTreeMap<String, Micros>,
    /// The ranks of the nodes in `nodes`. A node of format 1 has none.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ranks: BTreeMap<String, Rank>,
    pub segments: Vec<Segment>,
    /// How many times a segment has been claimed. Each `Owner` takes the next number.
    pub claims: u64,
    /// Counts changes to the dead letters that no worker made, such as an operator's retry. A
    /// worker reloads its letters when the count rises.
    pub letter_changes: u64,
    /// Set if the log is in another store: the newest known event when a checkpoint last advanced.
    /// If the log no longer has that event, it has gone back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_seen: Option<SeenEvent>,
    /// Whether an edge adds the processor at run time, so that no component has its name.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_attached: bool,
    /// Set until a new SQL read model has emptied its tables, which may be a renamed model's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub starts_with_reset: bool,
    /// Set until a new inline model has taken in the history. An event that it refuses meanwhile
    /// fails the start, since the rule that the model is to keep has never held.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_building: bool,
}

/// How much of a processor's work a node's program can do. A node leaves the segments to any node
/// of a higher rank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    /// How many of all releases' inputs have a type that the program knows.
    pub known: usize,
    /// How many handlers and inputs the program has.
    pub handled: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Segment {
    pub start: u32,
    pub end: u32,
    pub owner: Option<Owner>,
    #[serde(rename = "mark")]
    pub checkpoint: Checkpoint,
    /// After a merge, the parts that had got further than `checkpoint`, so that their events are
    /// not handled twice.
    pub ahead: Vec<Part>,
    /// After a reset, how far each part had got before. Events up to there are replays.
    pub replays: Vec<Part>,
    pub health: Health,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub node: String,
    /// Tells this owner from an earlier one on the same node. A number repeats only if the store
    /// loses writes.
    pub claim: u64,
}

/// A range of points, with the checkpoint that the range had before a merge or a reset.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub start: u32,
    pub end: u32,
    #[serde(rename = "mark")]
    pub checkpoint: Checkpoint,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Health {
    #[serde(rename = "trouble")]
    pub problem: Option<Problem>,
    pub letters: usize,
    /// When one of the segment's dead letters is next retried.
    pub wake_at: Option<Micros>,
    /// The event types that letters wait for a program to know.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub unknown_types: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Problem {
    /// A handler failed, and will be tried again.
    Retrying(String),
    /// A store fails.
    Stalled(String),
    /// The segment has reached its limit of dead letters.
    Full(String),
}

impl Problem {
    pub(crate) fn text(&self) -> &str {
        let (Self::Retrying(text) | Self::Stalled(text) | Self::Full(text)) = self;
        text
    }
}

/// How much of a log is handled.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub position: Position,
    /// If several events share `position` and only some are handled, the ids of the handled ones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub only: Vec<Uuid>,
}

impl Checkpoint {
    pub(crate) fn at(position: Position) -> Self {
        Self { position, only: Vec::new() }
    }

    /// The position up to which everything is handled.
    pub(crate) fn whole(&self) -> Position {
        u64::from(self.position).saturating_sub(u64::from(!self.only.is_empty())).into()
    }

    pub(crate) fn covers(&self, event: &AnyEvent) -> bool {
        event.position() <= self.whole() || self.only.contains(&event.id())
    }

    /// Moves past `event`, though perhaps not past others at its position.
    pub(crate) fn include(&mut self, event: &AnyEvent) {
        if event.position() > self.position {
            *self = Self::at(event.position());
        }
        self.only.push(event.id());
    }

    /// Moves past `event`, and past its whole position unless `next` shares that.
    pub(crate) fn pass(&mut self, event: &AnyEvent, next: Option<&AnyEvent>) {
        match next {
            Some(next) if next.position() == event.position() => self.include(event),
            _ => *self = Self::at(event.position()),
        }
    }

    pub(crate) fn is_before(&self, other: &Self) -> bool {
        (self.whole(), self.only.len()) < (other.whole(), other.only.len())
    }

    pub(crate) fn raise(&mut self, other: &Self) {
        if self.is_before(other) {
            self.clone_from(other);
        }
    }
}

/// The point that a sequence falls on. Stored segments depend on this function, so it must never
/// change.
fn point_of(sequence: &str) -> u32 {
    (hash(sequence.as_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u32
}

impl Part {
    fn covers(&self, sequence: &str, event: &AnyEvent) -> bool {
        self.checkpoint.covers(event) && (self.start..self.end).contains(&point_of(sequence))
    }
}

impl Segment {
    pub(crate) fn is_whole(&self) -> bool {
        self.end - self.start == POINTS
    }

    pub(crate) fn has(&self, sequence: &str) -> bool {
        self.is_whole() || (self.start..self.end).contains(&point_of(sequence))
    }

    /// Whether this event of this sequence is the segment's to handle.
    pub(crate) fn takes(&self, sequence: &str, event: &AnyEvent) -> bool {
        self.has(sequence) && !self.ahead.iter().any(|part| part.covers(sequence, event))
    }

    /// Whether this event of this sequence was delivered before a reset.
    pub(crate) fn is_replay(&self, sequence: &str, event: &AnyEvent) -> bool {
        self.replays.iter().any(|part| part.covers(sequence, event))
    }

    /// How far each part of the segment has got, ending with the segment as a whole.
    fn parts(&self) -> impl Iterator<Item = Part> {
        self.ahead.iter().cloned().chain([Part {
            start: self.start,
            end: self.end,
            checkpoint: self.checkpoint.clone(),
        }])
    }

    pub(crate) fn rewind_to(&mut self, position: Position) {
        let replays = self.parts().chain(self.replays.iter().cloned()).collect();
        let health = Health { wake_at: Some(0), ..Health::default() };
        *self = Self { start: self.start, end: self.end, replays, health, ..Self::default() };
        self.advance(&Checkpoint::at(position));
    }

    pub(crate) fn advance(&mut self, checkpoint: &Checkpoint) {
        self.checkpoint.raise(checkpoint);
        for parts in [&mut self.ahead, &mut self.replays] {
            parts.retain(|part| self.checkpoint.is_before(&part.checkpoint));
        }
    }
}

impl ProcessorState {
    pub(crate) fn new(segments: u32, start: Position, is_sql_model: bool) -> Self {
        let whole =
            Segment { end: POINTS, checkpoint: Checkpoint::at(start), ..Segment::default() };
        let mut state =
            Self { declared: segments, is_sql_model, segments: vec![whole], ..Self::default() };
        state.resegment(&even_starts(segments));
        state.segments.iter_mut().for_each(|segment| segment.health.wake_at = None);
        state
    }

    /// Makes segments that begin at `starts`. Each goes on from the lowest checkpoint of the old
    /// segments that it overlaps, and keeps the higher ones in `ahead`.
    pub(crate) fn resegment(&mut self, starts: &[u32]) {
        let ends = starts.iter().skip(1).copied().chain([POINTS]);
        let segment =
            |(&start, end): (&u32, u32)| {
                let overlaps = |from: u32, to: u32| from < end && start < to;
                let old = self.segments.iter().filter(|old| overlaps(old.start, old.end));
                let checkpoints = old.clone().map(|old| &old.checkpoint);
                let least = checkpoints.reduce(|least, checkpoint| {
                    if checkpoint.is_before(least) { checkpoint } else { least }
                });
                let checkpoint = least.cloned().unwrap_or_default();
                let matters = |part: &Part| {
                    overlaps(part.start, part.end) && checkpoint.is_before(&part.checkpoint)
                };
                Segment {
                    start,
                    end,
                    owner: None,
                    ahead: old.clone().flat_map(Segment::parts).filter(matters).collect(),
                    replays: old.flat_map(|old| old.replays.clone()).filter(matters).collect(),
                    // Due at once, so that a worker takes the new segment and counts its letters.
                    health: Health { wake_at: Some(0), ..Health::default() },
                    checkpoint,
                }
            };
        self.segments = starts.iter().zip(ends).map(segment).collect();
    }

    /// All segments as one, which goes on from the lowest checkpoint.
    pub(super) fn merged(&self) -> Segment {
        let mut state = self.clone();
        state.resegment(&[0]);
        state.segments.pop().unwrap_or_default()
    }

    pub(super) fn held_by(&mut self, owner: &Owner) -> impl Iterator<Item = &mut Segment> {
        self.segments.iter_mut().filter(move |segment| segment.owner.as_ref() == Some(owner))
    }

    /// The segment of `owner`. If it holds several, the one that is furthest behind.
    pub(super) fn claimed(&mut self, owner: &Owner) -> Option<&mut Segment> {
        self.held_by(owner).reduce(|least, segment| {
            if segment.checkpoint.is_before(&least.checkpoint) { segment } else { least }
        })
    }

    /// Advances every segment of `owner`.
    pub(super) fn advance(&mut self, owner: &Owner, checkpoint: &Checkpoint) {
        self.held_by(owner).for_each(|segment| segment.advance(checkpoint));
    }

    /// Whether a node other than `node` has a segment and a lease, and will not give way to `rank`.
    pub(super) fn is_held_against(&self, node: &str, rank: Option<Rank>, now: Micros) -> bool {
        let owners = self.segments.iter().filter_map(|segment| segment.owner.as_ref());
        let mut others = owners.map(|owner| &owner.node).filter(|other| *other != node);
        let gives_way = |other| self.ranks.get(other).is_some_and(|&own| Some(own) < rank);
        others.any(|other| self.is_live(other, now) && !gives_way(other))
    }

    pub(crate) fn is_live(&self, node: &str, now: Micros) -> bool {
        self.nodes.get(node).is_some_and(|&until| until > now)
    }

    /// Whether a live node other than `node` has a rank above `rank`.
    pub(super) fn has_higher_rank(&self, node: &str, rank: Rank, now: Micros) -> bool {
        let mut others = self.ranks.iter().filter(|(other, _)| *other != node);
        others.any(|(other, own)| *own > rank && self.is_live(other, now))
    }

    pub(super) fn has_lower_rank(&self, rank: Rank, now: Micros) -> bool {
        self.ranks.iter().any(|(node, other)| *other < rank && self.is_live(node, now))
    }

    /// Forgets the nodes whose leases have run out, and frees their segments.
    pub(crate) fn expire(&mut self, now: Micros) {
        self.nodes.retain(|_, until| *until > now);
        self.ranks.retain(|node, _| self.nodes.contains_key(node));
        for segment in &mut self.segments {
            segment.owner.take_if(|owner| !self.nodes.contains_key(&owner.node));
        }
    }

    /// If a reset was cut short, the message that says why the processor does not run.
    pub(super) fn unfinished_reset(&self, now: Micros) -> Option<&'static str> {
        (self.is_resetting && self.paused_until <= now)
            .then_some("a reset did not finish; reset it again, or start it to go on as it is")
    }

    /// When a letter of any segment is next retried, or else `Micros::MAX`.
    pub(super) fn next_retry(&self) -> Micros {
        let times = self.segments.iter().filter_map(|segment| segment.health.wake_at);
        times.min().unwrap_or(Micros::MAX)
    }

    pub(super) fn is_unclaimed(&self) -> bool {
        self.segments.iter().all(|segment| segment.owner.is_none())
    }

    pub(super) fn owned_by(&self, node: &str) -> usize {
        let owners = self.segments.iter().filter_map(|segment| segment.owner.as_ref());
        owners.filter(|owner| owner.node == node).count()
    }

    /// How many segments `node` should have. Each node gets the even share, rounded down. The
    /// remaining segments stay with their owners, so that nothing moves without need.
    pub(super) fn share_of(&self, node: &str) -> usize {
        let all = self.segments.len();
        let nodes = self.nodes.len().max(1);
        let least = all / nodes;
        let most = all.div_ceil(nodes);
        let others = self.nodes.keys().filter(|other| *other != node);
        let reserved: usize = others.map(|other| self.owned_by(other).max(least)).sum();
        all.saturating_sub(reserved).clamp(least, most)
    }

    /// The position up to which every segment has handled the log.
    pub(crate) fn position(&self) -> Position {
        self.segments.iter().map(|segment| segment.checkpoint.whole()).min().unwrap_or_default()
    }

    /// The position of the segment that has got furthest.
    pub(super) fn furthest(&self) -> Position {
        self.segments.iter().map(|segment| segment.checkpoint.position).max().unwrap_or_default()
    }

    pub(crate) fn is_whole(&self) -> bool {
        let join = |end, segment: &Segment| {
            (segment.start == end && segment.end > end).then_some(segment.end)
        };
        self.segments.iter().try_fold(0, join) == Some(POINTS)
    }
}

pub(super) fn even_starts(segments: u32) -> Vec<u32> {
    (0..segments).map(|index| index * POINTS / segments).collect()
}

/// How far a view had got before its reset, until it has got there again.
pub(crate) fn replay_end(segment: Option<&Segment>) -> Position {
    let replays = segment.into_iter().flat_map(|segment| &segment.replays);
    replays.map(|part| part.checkpoint.position).max().unwrap_or_default()
}
