//! Which appends can share a statement. The server checks each against the log as it was before the
//! statement, so an append that an earlier one might refuse has to wait for the next group.

use foldhash::HashSet;

use crate::store::Append;
use crate::store::tags::TagQuery;

/// What the appends of a group write.
#[derive(Default)]
pub(super) struct Group<'a> {
    streams: HashSet<&'a str>,
    /// Each event type, with the index that has its tags.
    types: Vec<(&'a str, Option<i64>)>,
    tags: HashSet<i64>,
}

impl<'a> Group<'a> {
    /// Adds the append, unless it has to wait.
    pub(super) fn try_add(&mut self, append: &'a Append) -> bool {
        if append.parts().any(|part| self.streams.contains(&*part.stream))
            || append.boundary.conditions.iter().any(|query| self.may_match(query))
        {
            return false;
        }
        self.streams.extend(append.parts().map(|part| &*part.stream));
        for (_, event, tags) in append.all_events() {
            let written = (event.event_type(), tags.map(|tags| tags.index.id));
            if !self.types.contains(&written) {
                self.types.push(written);
            }
            self.tags.extend(tags.into_iter().flat_map(|tags| &tags.tags));
        }
        true
    }

    fn may_match(&self, query: &TagQuery) -> bool {
        self.types.iter().any(|&(event_type, index)| {
            query.index.types.iter().any(|own| own == event_type)
                && (index != Some(query.index.id)
                    || query.tags.iter().all(|tag| self.tags.contains(tag)))
        })
    }
}
