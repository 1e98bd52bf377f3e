//! The association values by which an event finds its sagas.

use super::associations::Association;
use crate::error::Error;
use crate::work::Routing;

/// A handler of an event, and the event's association value for that handler.
pub(super) struct Match {
    /// An index into the saga type's handlers. `None` if only another release has the handler.
    pub handler: Option<usize>,
    pub is_init: bool,
    pub association: Association,
    /// The association's [key](Association::key).
    pub key: String,
}

#[derive(Default)]
pub(super) struct Route {
    pub matches: Vec<Match>,
    /// Why a value could not be read. The matches are then guesses, by which the event is parked.
    pub error: Option<Error>,
}

impl Route {
    pub(super) fn keys(&self) -> impl Iterator<Item = &String> {
        self.matches.iter().map(|found| &found.key)
    }

    /// Whether one of the event's values would start the record with this key.
    pub(super) fn owns(&self, record: &str) -> bool {
        self.keys().any(|key| key == record)
    }

    pub(super) fn may_start(&self) -> bool {
        self.matches.iter().any(|found| found.is_init)
    }

    /// What a dead letter keeps of this route.
    pub(super) fn routing(&self, is_late: bool) -> Box<Routing> {
        Box::new(Routing { values: self.keys().cloned().collect(), is_late, may_be_handled: false })
    }
}
