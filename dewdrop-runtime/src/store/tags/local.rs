//! Queries and conditions, for the stores whose rows are in this process: memory and SQLite.
//! `postgres/tags.sql` does the same on a server.

use super::{Backfill, LONGEST_LAG, Matches, TagIndex, TagQuery, kept_indexes};
use crate::message::Position;
use crate::store::{Append, StoreError};

/// Which events an index has: those up to `complete`, and those after `gap_end` up to `tagged_to`.
///
/// Writers move `tagged_to` and a backfill moves `complete`, so that a backfill can close a gap
/// while writers go on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Coverage {
    pub complete: Position,
    pub gap_end: Position,
    pub tagged_to: Position,
}

impl Coverage {
    pub(crate) fn indexed_to(self) -> Position {
        if self.complete >= self.gap_end {
            self.complete.max(self.tagged_to)
        } else {
            self.complete
        }
    }
}

/// Reads of one state of a store.
pub(crate) trait ReadTags {
    type Error;

    fn coverage(&self, index: i64) -> Result<Coverage, Self::Error>;

    /// The first `limit` positions with this tag after `after`.
    fn tagged(&self, tag: i64, after: Position, limit: usize)
    -> Result<Vec<Position>, Self::Error>;

    /// The first `limit` positions after `after` of the events that belong in `index`.
    fn of_types(
        &self,
        index: &TagIndex,
        after: Position,
        limit: usize,
    ) -> Result<Vec<Position>, Self::Error>;

    fn find(&self, query: &TagQuery) -> Result<Matches, Self::Error> {
        let &TagQuery { ref index, after, limit, .. } = query;
        let tagged = match query.tags[..] {
            [] => {
                let tagged = self.of_types(index, after, limit)?;
                return Ok(Matches { tagged, unindexed: Vec::new() });
            }
            [tag] => self.tagged(tag, after, limit)?,
            _ => self.with_all_tags(query)?,
        };
        let indexed_to = self.coverage(index.id)?.indexed_to();
        Ok(Matches { tagged, unindexed: self.of_types(index, after.max(indexed_to), limit)? })
    }

    /// Each tag in turn skips to its next event, so the rarest tag bounds the work.
    fn with_all_tags(&self, query: &TagQuery) -> Result<Vec<Position>, Self::Error> {
        let mut found = Vec::new();
        let mut after = u64::from(query.after);
        let mut agreed = 0;
        for &tag in query.tags.iter().cycle() {
            let Some(&next) = self.tagged(tag, after.into(), 1)?.first() else { break };
            agreed = if u64::from(next) == after + 1 { agreed + 1 } else { 1 };
            after = u64::from(next) - 1;
            if agreed == query.tags.len() {
                found.push(next);
                if found.len() >= query.limit {
                    break;
                }
                (after, agreed) = (next.into(), 0);
            }
        }
        Ok(found)
    }

    /// The inner error is that of a broken condition. A sure one comes before a possible one.
    fn check(&self, conditions: &[TagQuery]) -> Result<Result<(), StoreError>, Self::Error> {
        let mut outcome = Ok(());
        for condition in conditions {
            match self.find(condition)?.check() {
                Ok(()) => {}
                Err(StoreError::Unindexed) => outcome = Err(StoreError::Unindexed),
                broken => return Ok(broken),
            }
        }
        Ok(outcome)
    }

    /// The coverages to store with `append`, whose events are to follow `head`.
    fn coverages_after(
        &self,
        append: &Append,
        head: Position,
    ) -> Result<Vec<(i64, Coverage)>, Self::Error> {
        let count = append.all_events().count() as u64;
        let mut changed = Vec::new();
        for (index, is_written) in kept_indexes(&[append]).into_iter().filter(|_| count > 0) {
            let mut coverage = self.coverage(index.id)?;
            let known_to = coverage.tagged_to.max(coverage.complete);
            if !is_written && u64::from(head).saturating_sub(known_to.into()) < LONGEST_LAG {
                continue;
            }
            if !self.of_types(index, known_to, 1)?.is_empty() {
                coverage = Coverage { complete: coverage.indexed_to(), gap_end: head, ..coverage };
            }
            let tagged_to = (u64::from(head) + count).into();
            changed.push((index.id, Coverage { tagged_to, ..coverage }));
        }
        Ok(changed)
    }

    /// The coverage to store with the rows of `backfill`.
    fn coverage_with(&self, backfill: &Backfill) -> Result<Coverage, Self::Error> {
        let mut coverage = self.coverage(backfill.index)?;
        if coverage.indexed_to() >= backfill.after {
            coverage.complete = coverage.complete.max(backfill.to);
        }
        Ok(coverage)
    }
}

/// The rows of the events of `append`, which follow `head`.
pub(crate) fn rows_of(append: &Append, head: Position) -> impl Iterator<Item = (i64, Position)> {
    append.all_events().zip(u64::from(head) + 1..).flat_map(|((.., tags), position)| {
        tags.into_iter().flat_map(|tags| &tags.tags).map(move |&tag| (tag, position.into()))
    })
}
