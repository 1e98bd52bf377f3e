//! Finds an id that a file has twice, in memory that does not grow with the file.
//!
//! Ids are sorted a run at a time into a temporary file, and the runs are then merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use dewdrop::Uuid;

/// An id and then its line's number, so that bytes sort as both do.
type Record = [u8; 24];
/// 6 MiB of them.
const RUN_RECORDS: usize = 1 << 18;
/// How many of each run are in memory during the merge.
const MERGE_RECORDS: usize = 256;

#[derive(Default)]
pub struct Repeats {
    run: Vec<Record>,
    /// Full runs, one after another.
    earlier: Option<File>,
    earlier_runs: usize,
}

/// An id, and two lines that have it.
pub struct Repeat {
    pub id: Uuid,
    pub first_line: u64,
    pub line: u64,
}

impl Repeats {
    pub fn add(&mut self, id: Uuid, line: u64) -> io::Result<()> {
        let mut record = [0; 24];
        record[..16].copy_from_slice(id.as_bytes());
        record[16..].copy_from_slice(&line.to_be_bytes());
        self.run.push(record);
        if self.run.len() == RUN_RECORDS {
            self.run.sort_unstable();
            let mut file = self.earlier.take().map_or_else(tempfile::tempfile, Ok)?;
            file.write_all(self.run.as_flattened())?;
            (self.earlier, self.earlier_runs) = (Some(file), self.earlier_runs + 1);
            self.run.clear();
        }
        Ok(())
    }

    /// The first line that repeats an id.
    pub fn first(mut self) -> io::Result<Option<Repeat>> {
        self.run.sort_unstable_by(|a, b| b.cmp(a));
        // What is in memory of each run, least last, and how much of it has been read from the file.
        let mut runs = vec![(Vec::new(), 0); self.earlier_runs];
        runs.push((self.run, RUN_RECORDS));
        let mut next_of = |index: usize| -> io::Result<Option<Reverse<(Record, usize)>>> {
            let (records, read) = &mut runs[index];
            if let Some(file) =
                self.earlier.as_mut().filter(|_| records.is_empty() && *read < RUN_RECORDS)
            {
                records.resize(MERGE_RECORDS, [0; 24]);
                file.seek(SeekFrom::Start(
                    ((index * RUN_RECORDS + *read) * size_of::<Record>()) as u64,
                ))?;
                file.read_exact(records.as_flattened_mut())?;
                records.reverse();
                *read += MERGE_RECORDS;
            }
            Ok(records.pop().map(|record| Reverse((record, index))))
        };
        let mut least = BinaryHeap::new();
        for index in 0..=self.earlier_runs {
            least.extend(next_of(index)?);
        }
        let mut before = None;
        let mut first = None::<Repeat>;
        while let Some(Reverse((record, index))) = least.pop() {
            least.extend(next_of(index)?);
            let (id, line) = parts(&record);
            if let Some((_, first_line)) =
                before.replace((id, line)).filter(|&(other, _)| other == id)
                && first.as_ref().is_none_or(|first| line < first.line)
            {
                first = Some(Repeat { id, first_line, line });
            }
        }
        Ok(first)
    }
}

fn parts(record: &Record) -> (Uuid, u64) {
    let number =
        |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
    (Uuid::from_u128(number(&record[..16])), number(&record[16..]) as u64)
}
