//! The commands of a round that wait for its one append.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::held::HeldModels;
use super::request::Request;
use crate::commit::append::{Extras, part_of};
use crate::commit::decided::{Accepted, Decided};
use crate::commit::idempotency::expiry;
use crate::commit::job::Refusal;
use crate::commit::{Answer, Committed, Receipt};
use crate::error::Error;
use crate::handler::Services;
use crate::message::naming::DECIDED;
use crate::message::{AnyEvent, Position};
use crate::store::keys::RESERVED_PREFIX;
use crate::store::{Append, ExpectedRevision, KeyRecord, StoreError};
use crate::work::Effect;

/// What a receipt reports besides the command's own events.
#[derive(Clone, Copy, Default)]
pub(super) struct Basis {
    /// The revision of the handler's aggregate, after the command.
    pub revision: Option<u64>,
    /// The last stored event that the command has seen, and the index of the last new one.
    pub position: Position,
    pub last_new: Option<usize>,
}

pub(super) struct Batch {
    /// The stream of the decisions' own events. It is new, so its revisions are known beforehand,
    /// and an append whose reply is lost can be found in it.
    stream: Arc<str>,
    own_events: u64,
    pub events: Vec<AnyEvent>,
    /// By stream.
    keys: Vec<(Arc<str>, Extras)>,
    /// By the stream whose order they keep.
    follow_ups: Vec<(Arc<str>, Vec<Effect>)>,
    pub size: usize,
    decided: Vec<(Request, Decided, Basis)>,
}

impl Batch {
    pub(super) fn new(services: &Services) -> Self {
        let id = crate::random::ordered_id();
        Self {
            stream: format!("{}-{}", services.naming.category(DECIDED), id.simple()).into(),
            own_events: 0,
            events: Vec::new(),
            keys: Vec::new(),
            follow_ups: Vec::new(),
            size: 0,
            decided: Vec::new(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.decided.is_empty()
    }

    /// The stream of the decisions' own events, with its next revision.
    pub(super) fn own_stream(&self) -> (Arc<str>, u64) {
        (Arc::clone(&self.stream), self.own_events)
    }

    /// Whether a command in the batch has this one's idempotency key.
    pub(super) fn has_key_of(&self, request: &Request) -> bool {
        fn name(request: &Request) -> Option<&str> {
            request.job.key.as_ref().map(|key| key.stored_name())
        }
        let is_same =
            |other: &Request| other.stream == request.stream && name(other) == name(request);
        name(request).is_some() && self.decided.iter().any(|(other, ..)| is_same(other))
    }

    /// Takes a command whose events are the last of `events` already.
    pub(super) fn accept(&mut self, request: Request, accepted: Accepted, basis: Basis) {
        self.size += accepted.size();
        let Accepted { reply, events, key, follow_ups, .. } = accepted;
        self.own_events +=
            events.iter().filter(|event| *event.stream() == *self.stream).count() as u64;
        let has_follow_ups = !follow_ups.is_empty();
        if has_follow_ups {
            let stream = if request.aggregate.is_some() { &request.stream } else { &self.stream };
            match self.follow_ups.iter_mut().find(|(other, _)| other == stream) {
                Some((_, effects)) => effects.extend(follow_ups),
                None => self.follow_ups.push((Arc::clone(stream), follow_ups)),
            }
        }
        let events = self.events.len() - events.len()..self.events.len();
        self.add(request, Decided::Accepted { reply, events, has_follow_ups }, key, basis);
    }

    pub(super) fn refuse(&mut self, services: &Services, request: Request, refusal: Refusal) {
        let (decided, key) = Decided::refused(services, &request.job, refusal);
        self.add(request, decided, key, Basis::default());
    }

    /// A key that is not stored is checked, since a repeat gets its first receipt whatever the
    /// handler says now.
    fn add(&mut self, request: Request, decided: Decided, record: Option<KeyRecord>, basis: Basis) {
        if let Some(key) = &request.job.key {
            let now = request.job.context.message.host.services().settings.clock.now();
            let own_name = record.is_none().then(|| key.stored_name().to_owned());
            let unused = own_name.into_iter().chain(key.unchecked_name()).map(|name| (name, now));
            let extras = Extras {
                unused_keys: unused.collect(),
                keys: record.into_iter().collect(),
                slots: Vec::new(),
            };
            self.keys.push((Arc::clone(&request.stream), extras));
        }
        self.decided.push((request, decided, basis));
    }

    pub(super) fn has_follow_ups(&self) -> bool {
        !self.follow_ups.is_empty()
    }

    /// Makes the one append, which checks every held model. The keys and follow-ups move into it.
    pub(super) async fn take_append(
        &mut self,
        services: &Services,
        held: &HeldModels<'_>,
    ) -> Result<Append, StoreError> {
        let mut parts = Vec::new();
        let mut first_parts = HashMap::<Arc<str>, usize>::default();
        let mut checked = HashSet::default();
        for events in self.events.chunk_by(|one, other| one.stream() == other.stream()) {
            let stream = events[0].shared_stream();
            let revision = events[0].revision().checked_sub(1);
            let mut expected = ExpectedRevision::Any;
            if *first_parts.entry(Arc::clone(stream)).or_insert(parts.len()) == parts.len() {
                expected = ExpectedRevision::at(revision);
                checked.insert((&**stream, revision));
            }
            parts.push(part_of(services, stream, expected, events, Extras::default()));
        }
        let no_events =
            |stream, expected| part_of(services, stream, expected, &[], Extras::default());
        if parts.is_empty() {
            parts.push(no_events(&self.stream, ExpectedRevision::NoStream));
            // With no event, only a key of its own shows whether the append was stored.
            if self.has_follow_ups() || self.keys.iter().any(|(_, extras)| !extras.keys.is_empty())
            {
                let now = services.settings.clock.now();
                let name = format!("{RESERVED_PREFIX}commit");
                parts[0].keys.push(KeyRecord::new(name, "null", now, expiry(services, now)));
            }
        }
        for aggregate in held.usable().filter(|held| held.kind.cells().is_some()) {
            if checked.insert((&aggregate.key.1, aggregate.revision)) {
                parts.push(no_events(&aggregate.key.1, ExpectedRevision::at(aggregate.revision)));
            }
        }
        for (stream, extras) in &mut self.keys {
            let index = *first_parts.entry(Arc::clone(stream)).or_insert(parts.len());
            if index == parts.len() {
                parts.push(no_events(stream, ExpectedRevision::Any));
            }
            parts[index].keys.append(&mut extras.keys);
            parts[index].unused_keys.append(&mut extras.unused_keys);
        }
        let mut append = parts.remove(0);
        for (stream, effects) in &mut self.follow_ups {
            let (slot, _) = services.follow_up_slot(stream, None, std::mem::take(effects)).await?;
            append.slots.push(slot);
        }
        append.boundary.rest = parts;
        append.boundary.conditions = held.conditions();
        Ok(append)
    }

    /// The answers, once the append is stored.
    pub(super) fn acknowledge(
        self,
        services: &Services,
    ) -> impl Iterator<Item = (Request, Answer)> {
        self.decided.into_iter().map(move |(request, decided, basis)| {
            let (reply, events) = match decided {
                Decided::Other(answer) => return (request, answer),
                Decided::Accepted { reply, events, .. } => (reply, self.events[events].to_vec()),
            };
            let last = events.last().or_else(|| self.events.get(basis.last_new?));
            let position = last.map_or(basis.position, AnyEvent::position);
            if events.is_empty() {
                services.feed.acknowledge(position);
            }
            let message = request.job.context.as_cause(&services.settings.correlated_keys);
            let receipt = Receipt {
                position,
                revision: basis.revision,
                events,
                message,
                is_duplicate: false,
            };
            (request, Ok(Committed { receipt, reply }))
        })
    }

    pub(super) fn fail(self, error: &Error) -> impl Iterator<Item = (Request, Answer)> {
        self.decided
            .into_iter()
            .map(|(request, decided, _)| (request, decided.after_failure(error)))
    }

    /// The commands, to be decided again.
    pub(super) fn into_requests(self) -> impl Iterator<Item = Request> {
        self.decided.into_iter().map(|(request, ..)| request)
    }
}
