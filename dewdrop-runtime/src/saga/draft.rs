//! What a step's handlers have asked for. It is checked as it grows, and changes the record only
//! once the whole step has succeeded.

use foldhash::HashMap;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::associations::{Association, Associations, EndedAssociation, Held, Moment};
use super::record::{Deadline, Hint, SagaInstance, SagaRecord};
use crate::clock::Micros;
use crate::error::Error;
use crate::limits::HANDLER_EFFECTS;
use crate::work::effect::derived_id;
use crate::work::{Effect, Timer};

/// About how many bytes a saga, an association or a deadline takes besides its texts.
const OVERHEAD: usize = 256;

#[derive(Clone)]
pub(super) enum Edit {
    /// The id makes the association's key in the index its own, so that deleting a spent key never
    /// removes a newer association with the same value.
    Associate(Association, Uuid),
    Dissociate(Association),
    Schedule(Deadline),
    Cancel(String),
    /// Removes the deadline with this id, which has fired.
    Fire(Uuid),
    End,
}

#[derive(Clone, Default)]
pub(super) struct Draft {
    sagas: Vec<SagaDraft>,
    pub effects: Vec<(Uuid, Effect)>,
}

#[derive(Clone)]
pub(super) struct SagaDraft {
    id: Uuid,
    /// Set for a saga that the step starts.
    started_at: Option<Micros>,
    pub state: Box<RawValue>,
    edits: Vec<Edit>,
    /// Whether the saga has each association that an edit names.
    is_associated: HashMap<Association, bool>,
    has_ended: bool,
}

/// The slots that go with a changed record.
#[derive(Default)]
pub(super) struct NewSlots {
    /// Each new index entry's association key, and its whole key.
    pub hints: Vec<(String, String)>,
    pub timers: Vec<Timer>,
    /// Each ended association with its slot's key.
    pub ended: Vec<(String, EndedAssociation)>,
}

impl SagaDraft {
    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn push(&mut self, edit: Edit) {
        match &edit {
            Edit::Associate(association, _) => {
                self.is_associated.insert(association.clone(), true);
            }
            Edit::Dissociate(association) => {
                self.is_associated.insert(association.clone(), false);
            }
            Edit::End => self.has_ended = true,
            Edit::Schedule(_) | Edit::Cancel(_) | Edit::Fire(_) => {}
        }
        self.edits.push(edit);
    }

    /// Fails if the edits leave the saga with too many associations or deadlines.
    pub(super) fn check_limits(&self, record: &SagaRecord) -> Result<(), Error> {
        let before = record.saga(self.id);
        let mut associations = before.map_or(0, |saga| saga.associations.len());
        let deadlines = before.map_or(0, |saga| saga.deadlines.len());
        if self.has_ended || associations.max(deadlines) + self.edits.len() <= HANDLER_EFFECTS {
            return Ok(());
        }
        for (association, &has) in &self.is_associated {
            let had = before.is_some_and(|saga| saga.associations.get(association).is_some());
            associations = associations + usize::from(has) - usize::from(had);
        }
        let mut deadlines = Vec::new();
        if self.edits.iter().any(|edit| matches!(edit, Edit::Schedule(_))) {
            deadlines.extend(before.into_iter().flat_map(|saga| &saga.deadlines));
        }
        for edit in &self.edits {
            match edit {
                Edit::Schedule(deadline) => deadlines.push(deadline),
                Edit::Cancel(name) => deadlines.retain(|deadline| deadline.name != *name),
                Edit::Fire(id) => deadlines.retain(|deadline| deadline.id != *id),
                _ => {}
            }
        }
        if associations.max(deadlines.len()) <= HANDLER_EFFECTS {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "a saga has at most {HANDLER_EFFECTS} associations and as many deadlines"
        )))
    }
}

impl Draft {
    pub(super) fn start(&mut self, id: Uuid, now: Micros, state: Box<RawValue>, by: Association) {
        self.add(id, Some(now), state, false).push(Edit::Associate(by, id));
    }

    fn add(
        &mut self,
        id: Uuid,
        started_at: Option<Micros>,
        state: Box<RawValue>,
        has_ended: bool,
    ) -> &mut SagaDraft {
        let at = self.sagas.len();
        let edits = Vec::new();
        let is_associated = HashMap::default();
        self.sagas.push(SagaDraft { id, started_at, state, edits, is_associated, has_ended });
        &mut self.sagas[at]
    }

    /// The draft of a saga that the step has started, or that `record` has.
    pub(super) fn saga(&mut self, record: &SagaRecord, id: Uuid) -> Result<&mut SagaDraft, Error> {
        if let Some(at) = self.sagas.iter().position(|saga| saga.id == id) {
            return Ok(&mut self.sagas[at]);
        }
        let saga = record.saga(id).ok_or_else(Error::mismatch::<SagaInstance>)?;
        Ok(self.add(id, None, saga.state.clone(), saga.has_ended))
    }

    /// The sagas that have an association now, given those that had it `before` the step.
    pub(super) fn holders(&self, association: &Association, mut before: Vec<Uuid>) -> Vec<Uuid> {
        for saga in &self.sagas {
            match saga.is_associated.get(association) {
                Some(true) if !saga.has_ended && !before.contains(&saga.id) => before.push(saga.id),
                Some(false) => before.retain(|&id| id != saga.id),
                _ if saga.has_ended => before.retain(|&id| id != saga.id),
                _ => {}
            }
        }
        before
    }

    /// The keys of the associations that the step adds, and that later events may have.
    pub(super) fn added(&self, record: &SagaRecord, moment: &Moment) -> Vec<String> {
        let mut keys = Vec::new();
        for saga in self.sagas.iter().filter(|saga| !saga.has_ended) {
            let before = record.saga(saga.id);
            for (association, _) in saga.is_associated.iter().filter(|(_, has)| **has) {
                let held = before.and_then(|saga| saga.associations.get(association));
                if held.is_none_or(|held| !held.is_before(moment)) {
                    keys.push(association.key());
                }
            }
        }
        keys
    }

    /// About how many bytes the step adds to `record`.
    pub(super) fn growth(&self, record: &SagaRecord) -> usize {
        let of_edit = |edit: &Edit| match edit {
            Edit::Associate(held, _) => OVERHEAD + held.property.len() + held.value.len(),
            Edit::Schedule(deadline) => OVERHEAD + deadline.cause.metadata.size(),
            _ => 0,
        };
        let of_saga = |saga: &SagaDraft| {
            let before = record.saga(saga.id).map_or(0, |saga| saga.state.get().len());
            saga.state.get().len().saturating_sub(before)
                + saga.edits.iter().map(of_edit).sum::<usize>()
        };
        self.sagas.iter().map(of_saga).sum::<usize>()
            + self.effects.iter().map(|(_, effect)| effect.action.size()).sum::<usize>()
    }

    /// Changes the record with this key. `is_tracked` says that there are dead letters, for whose
    /// sake the beginnings and ends of associations are noted.
    pub(super) fn apply(
        self,
        record: &mut SagaRecord,
        key: &str,
        moment: &Moment,
        is_tracked: bool,
    ) -> NewSlots {
        let SagaRecord { sagas, outbox, spent, .. } = record;
        let mut editor = Editor { key, moment, is_tracked, spent, slots: NewSlots::default() };
        outbox.extend(self.effects);
        for SagaDraft { id, started_at, state, edits, .. } in self.sagas {
            let at = match started_at {
                Some(started_at) => {
                    sagas.push(SagaInstance {
                        id,
                        state: RawValue::NULL.to_owned(),
                        started_at,
                        associations: Associations::default(),
                        deadlines: Default::default(),
                        has_ended: false,
                    });
                    sagas.last_mut()
                }
                None => sagas.iter_mut().find(|saga| saga.id == id),
            };
            if let Some(saga) = at {
                saga.state = state;
                edits.into_iter().for_each(|edit| editor.edit(saga, edit));
            }
        }
        editor.slots
    }
}

struct Editor<'a> {
    key: &'a str,
    moment: &'a Moment,
    is_tracked: bool,
    spent: &'a mut Vec<Hint>,
    slots: NewSlots,
}

impl Editor<'_> {
    fn edit(&mut self, saga: &mut SagaInstance, edit: Edit) {
        let moment = self.moment;
        match edit {
            Edit::Associate(association, id) => match saga.associations.get_mut(&association) {
                Some(held) if held.is_before(moment) => {}
                // A late event has made the association earlier.
                Some(held) => held.since = Some(moment.clone()),
                None => {
                    let own = association.key();
                    let hint = (own != self.key).then(|| format!("{own}{}", id.simple()));
                    self.slots.hints.extend(hint.clone().map(|hint| (own, hint)));
                    let since = self.is_tracked.then(|| moment.clone());
                    saga.associations.insert(association, Held { hint, since });
                }
            },
            Edit::Dissociate(association) => {
                // A late event does not undo an association that a later one has made.
                if saga.associations.get(&association).is_some_and(|held| !held.is_after(moment))
                    && let Some(held) = saga.associations.remove(&association)
                {
                    self.end_association(saga.id, &association, &held);
                }
            }
            Edit::Schedule(deadline) => {
                self.slots.timers.push(deadline.timer(self.key));
                saga.deadlines.push_back(deadline);
            }
            Edit::Cancel(name) => saga.deadlines.retain(|deadline| {
                let is_it = deadline.name == name;
                self.spent.extend(is_it.then(|| Hint::Timer(deadline.timer_key())));
                !is_it
            }),
            Edit::Fire(id) => {
                let at = saga.deadlines.iter().position(|deadline| deadline.id == id);
                at.and_then(|at| saga.deadlines.remove(at));
            }
            Edit::End => {
                saga.has_ended = true;
                for (association, held) in std::mem::take(&mut saga.associations).in_order() {
                    self.end_association(saga.id, association, held);
                }
                let timers = saga.deadlines.drain(..).map(|deadline| deadline.timer_key());
                self.spent.extend(timers.map(Hint::Timer));
            }
        }
    }

    fn end_association(&mut self, saga: Uuid, association: &Association, held: &Held) {
        self.spent.extend(held.hint.clone().map(Hint::Association));
        if !self.is_tracked {
            return;
        }
        let Moment { log, place: until } = self.moment;
        let since = held.since.as_ref().filter(|since| since.log == *log).map(|since| since.place);
        let id = derived_id(saga, format_args!("{since:?} {until:?}"));
        let ended = EndedAssociation { record: self.key.to_owned(), saga, since, until: *until };
        self.slots.ended.push((format!("{}{}", association.key(), id.simple()), ended));
    }
}
