//! How the server keeps, appends and reads records, as its documentation and source describe it.

use std::collections::HashMap;
use std::time::{SystemTime, UNIX_EPOCH};

use tonic::Status;

use super::wire::*;

const APPEND_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Model {
    /// `$all`, which keeps the records of deleted streams.
    pub all: Vec<Record>,
    pub streams: HashMap<String, Stream>,
    /// As if the log were so long that a search by stream name ran out of time.
    pub is_too_long_to_search: bool,
    /// The server's major and minor version, or `None` for a current server.
    pub old_version: Option<(u32, u32)>,
    /// How often a client has connected, or has started over after an error.
    pub handshakes: usize,
}

#[derive(Default)]
pub struct Stream {
    indexes: Vec<usize>,
    pub truncate_before: usize,
    pub is_soft_deleted: bool,
    pub is_tombstoned: bool,
    keeps_last_only: bool,
}

impl Stream {
    pub fn soft_delete(&mut self) {
        (self.is_soft_deleted, self.truncate_before) = (true, self.indexes.len());
    }
}

fn name(name: &Option<Name>) -> &str {
    &name.as_ref().unwrap().name
}

pub fn exception(code: tonic::Code, name: &'static str) -> Status {
    let mut status = Status::new(code, name);
    status.metadata_mut().insert("exception", name.parse().unwrap());
    status
}

#[expect(clippy::result_large_err, reason = "tonic's own error")]
impl Model {
    pub fn version(&self) -> (u32, u32) {
        self.old_version.unwrap_or((25, 0))
    }

    pub fn append(
        &mut self,
        options: &AppendOptions,
        events: Vec<Proposed>,
    ) -> Result<AppendReply, Status> {
        if events.iter().map(|event| event.data.len() + event.metadata.len()).sum::<usize>()
            > APPEND_BYTES
        {
            return Err(Status::invalid_argument("Maximum Append Size of 1048576 Exceeded."));
        }
        assert!(
            events.iter().all(|event| event.system.contains_key("type")
                && event.system.contains_key("content-type"))
        );
        if let Some(target) = name(&options.name).strip_prefix("$$") {
            self.streams.entry(target.to_owned()).or_default().keeps_last_only =
                events[0].data == br#"{"$maxCount":1}"#;
        }
        let stream = self.streams.entry(name(&options.name).to_owned()).or_default();
        if stream.is_tombstoned {
            return Err(exception(tonic::Code::FailedPrecondition, "stream-deleted"));
        }
        let length = stream.indexes.len();
        let start = match options.revision {
            Some(revision) => (revision as usize).saturating_add(1),
            None if options.no_stream.is_some() && !stream.is_soft_deleted => 0,
            None => length,
        };
        let end = start.saturating_add(events.len());
        let is_repeat = stream.indexes.get(start..end).is_some_and(|stored| {
            stored.iter().zip(&events).all(|(&index, event)| self.all[index].id == event.id)
        });
        if start != length && !is_repeat {
            let current = (length as u64).checked_sub(1).filter(|_| !stream.is_soft_deleted);
            let conflict = Conflict {
                current,
                current_no_stream: current.is_none().then_some(Nothing {}),
                expected: options.revision,
                expected_no_stream: options.no_stream.clone(),
            };
            return Ok(AppendReply { success: None, conflict: Some(conflict) });
        }
        for Proposed { id, mut system, metadata, data } in events.into_iter().filter(|_| !is_repeat)
        {
            let position =
                self.all.last().map_or(0, |last| last.commit + last.data.len() as u64) + 137;
            system.insert(
                "created".to_owned(),
                (SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos() / 100)
                    .to_string(),
            );
            let revision = stream.indexes.len() as u64;
            stream.indexes.push(self.all.len());
            stream.is_soft_deleted = false;
            self.all.push(Record {
                id,
                name: options.name.clone(),
                revision,
                prepare: position,
                commit: position,
                system,
                metadata,
                data,
            });
        }
        let last = &self.all[stream.indexes[end - 1]];
        let place = Some(Place { commit: last.commit, prepare: last.prepare });
        Ok(AppendReply {
            success: Some(Success { revision: Some(last.revision), place }),
            conflict: None,
        })
    }

    pub fn read(&self, options: &ReadOptions) -> Result<Vec<ReadReply>, Status> {
        let count = options
            .count
            .expect("the store must not subscribe, since the client's subscriptions are unsafe")
            as usize;
        match &options.stream {
            Some(of) => self.read_stream(of, options.direction == 0, count),
            None => self.read_all(options, count),
        }
    }

    fn read_stream(
        &self,
        of: &OfStream,
        is_forward: bool,
        count: usize,
    ) -> Result<Vec<ReadReply>, Status> {
        let stream = match self.streams.get(name(&of.name)) {
            Some(stream) if stream.is_tombstoned => {
                return Err(exception(tonic::Code::FailedPrecondition, "stream-deleted"));
            }
            Some(stream) if !stream.is_soft_deleted && !stream.indexes.is_empty() => stream,
            _ => {
                return Ok(vec![ReadReply { not_found: Some(Nothing {}), ..ReadReply::default() }]);
            }
        };
        let first =
            if stream.keeps_last_only { stream.indexes.len() - 1 } else { stream.truncate_before };
        let kept = stream.indexes[first..].iter().map(|&index| &self.all[index]);
        let from = of.revision.unwrap_or(if of.end.is_some() { u64::MAX } else { 0 });
        let records: Vec<_> = if is_forward {
            kept.filter(|record| record.revision >= from).take(count).collect()
        } else {
            kept.rev().filter(|record| record.revision <= from).take(count).collect()
        };
        // Only `$all` has the commit position of a legacy transaction, and before 22.6 of any
        // event.
        let as_in_stream =
            |record: &Record| match record.commit == record.prepare && self.version() >= (22, 6) {
                true => record.clone(),
                false => Record { commit: u64::MAX, prepare: u64::MAX, ..record.clone() },
            };
        let end = ReadReply {
            last_revision: Some(stream.indexes.len() as u64 - 1),
            ..ReadReply::default()
        };
        Ok(records.into_iter().map(as_in_stream).map(found).chain([end]).collect())
    }

    fn read_all(&self, options: &ReadOptions, count: usize) -> Result<Vec<ReadReply>, Status> {
        if self.is_too_long_to_search
            && options.filter.as_ref().is_some_and(|filter| filter.by_name.is_some())
        {
            return Err(Status::deadline_exceeded(""));
        }
        if options.filter.is_some() && self.version() < (21, 10) {
            return Err(Status::unknown("Exception was thrown by handler."));
        }
        let of = options.all.as_ref().unwrap();
        let split = match &of.place {
            Some(place)
                if self
                    .all
                    .binary_search_by_key(&place.commit, |record| record.commit)
                    .is_err() =>
            {
                let kind = if options.filter.is_some() { "Filtered" } else { "" };
                return Err(Status::unknown(format!("Unexpected {kind}ReadAllResult: Error")));
            }
            // A backward read starts before the commit record, and so passes over its events.
            Some(place) if options.direction != 0 => {
                self.all.partition_point(|record| record.commit < place.commit)
            }
            Some(place) => self.all.partition_point(|record| {
                (record.commit, record.prepare) < (place.commit, place.prepare)
            }),
            None if of.end.is_some() => self.all.len(),
            None => 0,
        };
        let is_wanted = |record: &&Record| {
            let (expression, text) = match &options.filter {
                Some(Filter { by_name: Some(expression), .. }) => (expression, name(&record.name)),
                Some(Filter { by_type: Some(expression), .. }) => {
                    (expression, record.system["type"].as_str())
                }
                _ => return true,
            };
            match expression.regex.as_str() {
                "" => expression.prefixes.iter().any(|prefix| text.starts_with(prefix)),
                r"^[^\$].*" => !text.starts_with('$'),
                other => panic!("the stand-in does not know the expression {other}"),
            }
        };
        let (before, after) = self.all.split_at(split);
        let records: Box<dyn Iterator<Item = &Record>> = if options.direction == 0 {
            Box::new(after.iter())
        } else {
            Box::new(before.iter().rev())
        };
        Ok(records.filter(is_wanted).take(count).cloned().map(found).collect())
    }
}

fn found(record: Record) -> ReadReply {
    ReadReply { event: Some(Found { record: Some(record) }), ..ReadReply::default() }
}
