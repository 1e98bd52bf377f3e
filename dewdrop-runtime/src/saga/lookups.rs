//! Lets the segments on one node share the search for an event's sagas, which each of them needs.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use uuid::Uuid;

use crate::error::Error;
use crate::message::{AnyEvent, Position};

/// The most lookups that are kept. A segment that is further behind the others searches again.
const KEPT: usize = 4096;

type Lookup = Arc<OnceCell<Vec<String>>>;

/// The keys of the records that each event is for. A segment needs only the associations of its own
/// records, so an answer holds until this node stores an association or takes a segment over.
#[derive(Default)]
pub(super) struct Lookups(Mutex<HashMap<(Position, Uuid), Lookup>>);

impl Lookups {
    pub(super) async fn share(
        &self,
        event: &AnyEvent,
        search: impl Future<Output = Result<Vec<String>, Error>>,
    ) -> Result<Vec<String>, Error> {
        let lookup = {
            let mut lookups = self.0.lock();
            if lookups.len() >= KEPT {
                lookups.clear();
            }
            Arc::clone(lookups.entry((event.position(), event.id())).or_default())
        };
        lookup.get_or_try_init(|| search).await.cloned()
    }

    pub(super) fn forget(&self) {
        self.0.lock().clear();
    }
}
