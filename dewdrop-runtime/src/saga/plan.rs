//! Decides what a piece of work does in one record, from what the window holds.

use std::sync::Arc;

use uuid::Uuid;

use super::associations::{EndedAssociation, Moment};
use super::record::SagaRecord;
use super::route::{Match, Route};
use super::step::{Takers, Task, log_of, moment_of};
use super::window::Window;
use crate::error::Error;
use crate::message::AnyEvent;
use crate::work::effect::derived_id;
use crate::work::{Item, Work};

/// In a late letter's `done`: the event has had its chance to start a saga.
pub(super) const START: &str = "start";

pub(super) enum Plan {
    Nothing,
    /// The plan depends on this record, which is not in memory.
    Load(String),
    /// Another saga has the start event. Its own record notes it, so that a repeat of the event
    /// starts nothing after that saga has ended.
    Note,
    /// The work becomes a letter, behind those of its record and the earlier ones of this other.
    Queue(Option<String>),
    Run(Task),
    /// The timer is from an attempt that was not saved, or its deadline is cancelled or has fired.
    Stale,
    /// The record has expired.
    Sweep,
}

/// Where a piece of work comes from.
#[derive(Clone, Copy)]
pub(super) enum Origin<'a> {
    /// The log. For each match, whether a saga had its value before any record got the event.
    Log(&'a [bool]),
    /// The timer with this key.
    Timer(&'a str),
    /// A dead letter, with the ended associations of each match that covered its place.
    Letter(&'a [Vec<EndedAssociation>]),
}

/// Whether a start event starts a saga, going by the records other than its own.
pub(super) enum Start {
    Yes,
    No,
    /// This record has the value, and a letter that may take the value away first.
    After(String),
    Load(String),
    Unknown(Error),
}

pub(super) fn is_late(work: &Work) -> bool {
    work.routing.as_ref().is_some_and(|routing| routing.is_late)
}

/// The id by which a record remembers a late event. One may come twice, for two sagas
/// of one record.
pub(super) fn late_id(work: &Work) -> Uuid {
    derived_id(work.id, work.done.join(" "))
}

/// How a late letter's `done` names a saga that has had the event through this match.
pub(super) fn delivery_name(saga: Uuid, found: &Match) -> String {
    format!("{}:{}", saga.simple(), found.association.property)
}

/// The sagas of the record `key` that had the value of `found` at `moment`, even if they have
/// ended.
pub(super) fn holders_at(
    record: &SagaRecord,
    key: &str,
    found: &Match,
    moment: &Moment,
    ended: &[EndedAssociation],
) -> Vec<Uuid> {
    let live = record.holders(&found.association).filter(|(_, held)| held.is_before(moment));
    let mut sagas: Vec<_> = live.map(|(saga, _)| saga).collect();
    for ended in ended.iter().filter(|ended| ended.record == key) {
        if !sagas.contains(&ended.saga) {
            sagas.push(ended.saga);
        }
    }
    sagas
}

impl Window<'_> {
    /// Whether the record has done this work, so that the outbox may hold the work's effects.
    pub(super) fn has_done(&self, record: &SagaRecord, work: &Work) -> bool {
        match &work.item {
            Item::Event(_) if is_late(work) => record.late.contains(&late_id(work)),
            Item::Event(event) => record.has_passed(log_of(self.worker), event),
            Item::Deadline(_) => record.last_work == work.id,
            Item::Sweep | Item::Effects(_) => false,
        }
    }

    pub(super) fn plan(&self, work: &Work, route: &Arc<Route>, origin: Origin<'_>) -> Plan {
        let key = &work.sequence;
        let Some(entry) = self.entries.get(key) else { return Plan::Load(key.clone()) };
        let record = &*entry.record;
        let is_letter = matches!(origin, Origin::Letter(_));
        let concerns_record = match (&work.item, origin) {
            _ if self.has_done(record, work) => return Plan::Nothing,
            (Item::Event(_), Origin::Letter(_)) => true,
            (Item::Event(event), _) => {
                let holds = |found: &Match| record.holders(&found.association).next().is_some();
                self.worker.segment.takes(key, event)
                    && (route.owns(key)
                        || entry.damage.is_some()
                        || route.matches.iter().any(holds))
            }
            (Item::Deadline(_), Origin::Timer(timer)) if entry.damage.is_none() => {
                if record.deadline(work.id).is_none_or(|(_, held)| held.timer_key() != timer) {
                    return Plan::Stale;
                }
                true
            }
            _ => true,
        };
        if !concerns_record {
            return Plan::Nothing;
        }
        if !is_letter && self.worker.parked.lock().holds(key) {
            let has_passed = self.worker.parked.lock().has_passed(work);
            return if has_passed { Plan::Nothing } else { Plan::Queue(None) };
        }
        if let Some(error) = route.error.as_ref().or(entry.damage.as_ref()) {
            return Plan::Run(Task::Unreadable(error.clone(), self.sagas.retry_of(route)));
        }
        let now = self.worker.runner.services.settings.clock.micros();
        match &work.item {
            Item::Event(event) => self.plan_event(record, work, event, route, origin),
            Item::Deadline(_) => match record.deadline(work.id) {
                Some((saga, deadline)) if deadline.due <= now => {
                    Plan::Run(Task::Deadline { saga, deadline: deadline.clone() })
                }
                _ => Plan::Stale,
            },
            Item::Sweep
                if record.expires_at.is_some_and(|time| time <= now) && record.sagas.is_empty() =>
            {
                Plan::Sweep
            }
            Item::Sweep | Item::Effects(_) => Plan::Nothing,
        }
    }

    fn plan_event(
        &self,
        record: &SagaRecord,
        work: &Work,
        event: &AnyEvent,
        route: &Arc<Route>,
        origin: Origin<'_>,
    ) -> Plan {
        let key = &work.sequence;
        let moment = moment_of(self.worker, work);
        let mut all = Vec::with_capacity(route.matches.len());
        let mut is_noted = false;
        for (number, found) in route.matches.iter().enumerate() {
            let (ended, was_held) = match origin {
                Origin::Letter(ended) => (&*ended[number], !ended[number].is_empty()),
                Origin::Log(were_held) => (&[][..], were_held.get(number) == Some(&true)),
                Origin::Timer(_) => (&[][..], false),
            };
            let mut sagas = match is_late(work) {
                true => holders_at(record, key, found, &moment, ended),
                false => record.holders(&found.association).map(|(saga, _)| saga).collect(),
            };
            let is_own_start = found.is_init && found.key == *key && sagas.is_empty();
            let mut may_start = false;
            if is_own_start && !was_held && !work.done.iter().any(|done| done == START) {
                match self.start(found, &moment) {
                    Start::Yes => may_start = true,
                    Start::No => {}
                    Start::After(other) => return Plan::Queue(Some(other)),
                    Start::Load(other) => return Plan::Load(other),
                    Start::Unknown(error) => {
                        return Plan::Run(Task::Unreadable(error, self.sagas.retry_of(route)));
                    }
                }
            }
            is_noted |= is_own_start;
            sagas.retain(|&saga| {
                record.saga(saga).is_some_and(|saga| !saga.has_ended)
                    && (work.done.is_empty() || !work.done.contains(&delivery_name(saga, found)))
            });
            all.push(Takers { sagas, may_start });
        }
        if all.iter().any(|takers| takers.may_start || !takers.sagas.is_empty()) {
            Plan::Run(Task::Event(Arc::clone(route), all))
        } else if is_noted && !record.has_passed(&moment.log, event) {
            Plan::Note
        } else {
            Plan::Nothing
        }
    }

    pub(super) fn start(&self, found: &Match, moment: &Moment) -> Start {
        let mut verdict = Start::Yes;
        for key in self.hinted(&found.key).unwrap_or_default() {
            let Some(entry) = self.entries.get(key) else { return Start::Load(key.clone()) };
            if let Some(damage) = &entry.damage {
                verdict = Start::Unknown(damage.clone());
            }
            // Another handler of the same event may just have made the association.
            if entry.record.holders(&found.association).any(|(_, held)| !held.is_after(moment)) {
                if !self.worker.parked.lock().holds_before(key, moment.place) {
                    return Start::No;
                }
                verdict = Start::After(key.clone());
            }
        }
        verdict
    }
}
