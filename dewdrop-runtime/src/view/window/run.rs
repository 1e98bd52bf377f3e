//! Consecutive events, sorted by the rows and the foreign key values of one table that they reach.

use foldhash::HashMap;

use super::kept::{Owner, owner_of_value};
use crate::error::Error;
use crate::message::{AnyEvent, Erased};
use crate::panics;
use crate::read_model::routing::{HandlerGroup, KeptEvent};
use crate::view::layout::{Key, TableType, shortened};

/// Events by their index in `Run::events`, in order.
pub(super) type Indexes = Vec<usize>;

#[derive(Default)]
pub(super) struct Run {
    /// Each event, once for each group of its handlers.
    pub events: Vec<KeptEvent>,
    pub by_key: HashMap<Key, OwnEvents>,
    pub by_value: HashMap<Owner, Indexes>,
}

/// The events that go by one primary key.
#[derive(Default)]
pub(super) struct OwnEvents {
    pub indexes: Indexes,
    /// A blank row with that key, if one of the events can create it.
    pub blank: Option<Box<Erased>>,
}

pub(super) fn cannot_apply(event: &AnyEvent, error: &Error) -> Error {
    error.during(format_args!("cannot apply the {event}"))
}

/// Adds an index, unless a list has repeated its key.
fn add(indexes: &mut Indexes, index: usize) {
    if indexes.last() != Some(&index) {
        indexes.push(index);
    }
}

impl Run {
    /// Each event comes with whether it is a replay. They are numbered from after `sequence`.
    pub(super) fn new(
        table: &TableType,
        events: &[(&AnyEvent, bool)],
        sequence: u64,
    ) -> Result<Self, Error> {
        let mut run = Self::default();
        for &(event, is_replay) in events {
            for (group, handlers) in table.handlers.of(event).iter().enumerate() {
                let routed =
                    panics::catch((table.row.rust_name)(), || run.route(table, handlers, event));
                routed.flatten().map_err(|error| cannot_apply(event, &error))?;
                let sequence = sequence + 1 + run.events.len() as u64;
                run.events.push(KeptEvent { sequence, event: event.clone(), group, is_replay });
            }
        }
        Ok(run)
    }

    fn route(
        &mut self,
        table: &TableType,
        group: &HandlerGroup,
        event: &AnyEvent,
    ) -> Result<(), Error> {
        let index = self.events.len();
        let fields = group.key_fields(event)?;
        let mut outcome = Ok(());
        for foreign_key in group.route.each_foreign_key() {
            let (column, each_key) = table.row.shape.foreign[foreign_key];
            each_key(fields[0], &mut |value| match table.cell_of(column, value) {
                Ok(cell) => {
                    add(self.by_value.entry(owner_of_value(foreign_key, &cell)).or_default(), index)
                }
                Err(error) => outcome = Err(error),
            });
        }
        if group.route.foreign_keys == 0 {
            (table.row.each_primary_key)(&fields, &mut |key| match table
                .row
                .sort_key_of(key)
                .into_bytes()
            {
                Ok(bytes) => {
                    let own = self.by_key.entry(shortened(bytes)).or_default();
                    add(&mut own.indexes, index);
                    if group.route.creates && own.blank.is_none() {
                        own.blank = Some((table.row.with_key)(key));
                    }
                }
                Err(error) => outcome = Err(error),
            });
        }
        outcome
    }

    /// The cells of the values by which events go, in one foreign key.
    pub(super) fn values_of(&self, foreign_key: usize) -> Vec<Key> {
        let start = owner_of_value(foreign_key, &[]);
        self.by_value
            .keys()
            .filter_map(|owner| Some(owner.strip_prefix(&*start)?.to_vec()))
            .collect()
    }

    /// The index of the first event from `from` on that goes by one of these values.
    pub(super) fn next_for(&self, held: &[Owner], from: usize) -> Option<usize> {
        let next = |owner| {
            let indexes = self.by_value.get(owner)?;
            indexes.get(indexes.partition_point(|&index| index < from)).copied()
        };
        held.iter().filter_map(next).min()
    }
}
