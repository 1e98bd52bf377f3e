//! Finds where one command's events end and the next one's begin.
//!
//! Comparing two events parses their metadata, so both searches bisect. Only neighbours prove a
//! boundary, since another writer may repeat a commit id, so both then check the place they found.

use crate::message::AnyEvent;

/// The first index from `index` on at which `events` can be cut without dividing a command. Both
/// ends of `events` count as such places.
pub(crate) fn next_boundary(events: &[AnyEvent], index: usize) -> usize {
    if !divides_command(events, index) {
        return index;
    }
    let rest = &events[index..];
    let mut end = index + rest.partition_point(|event| event.shares_commit_with(&rest[0]));
    while divides_command(events, end) {
        end += 1;
    }
    end
}

/// The index at which the last command of `events` begins.
pub(super) fn start_of_last(events: &[AnyEvent]) -> usize {
    let Some((last, earlier)) = events.split_last() else { return 0 };
    let mut start = earlier.partition_point(|event| !event.shares_commit_with(last));
    while divides_command(events, start) {
        start -= 1;
    }
    start
}

fn divides_command(events: &[AnyEvent], index: usize) -> bool {
    (1..events.len()).contains(&index) && events[index - 1].shares_commit_with(&events[index])
}
