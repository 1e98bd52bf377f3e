//! Reads a file of events, one on each line.

use std::io::{BufRead, BufReader, Read};

use super::line::LogLine;
use crate::error::Error;
use crate::limits::{PAGE_BYTES, PAGE_EVENTS};
use crate::text::Decoded;

/// Room for the largest payload and metadata with every byte escaped.
const LINE_BYTES: usize = 64 << 20;

/// Reads a file of events in batches, with blocking I/O.
pub struct Lines<R> {
    input: BufReader<Decoded<R>>,
    line: Vec<u8>,
    number: u64,
    numbers: Vec<u64>,
}

impl<R: Read> Lines<R> {
    /// A reader of text in UTF-8 or UTF-16.
    ///
    /// # Errors
    /// If `input` cannot be read, or is not text.
    pub fn new(input: R) -> Result<Self, Error> {
        let decoded =
            Decoded::new(input).map_err(|cause| Error::invalid(format!("line 1: {cause}")))?;
        Ok(Self {
            input: BufReader::with_capacity(1 << 16, decoded),
            line: Vec::new(),
            number: 0,
            numbers: Vec::new(),
        })
    }

    /// The next entries, or `None` at the end.
    ///
    /// # Errors
    /// At a bad line, with its number.
    pub fn batch(&mut self) -> Result<Option<Vec<LogLine>>, Error> {
        let mut batch = Vec::new();
        let mut size = 0;
        self.numbers.clear();
        while batch.len() < PAGE_EVENTS && size < PAGE_BYTES {
            match self.entry() {
                Ok(Some(entry)) => {
                    size += entry.data.size();
                    batch.push(entry);
                    self.numbers.push(self.number);
                }
                Ok(None) => break,
                Err(problem) => {
                    return Err(Error::invalid(format!("line {}: {problem}", self.number)));
                }
            }
        }
        Ok(Some(batch).filter(|batch| !batch.is_empty()))
    }

    /// The line number of each entry in the last batch.
    pub fn numbers(&self) -> &[u64] {
        &self.numbers
    }

    fn entry(&mut self) -> Result<Option<LogLine>, String> {
        loop {
            self.line.clear();
            self.number += 1;
            let mut bounded = (&mut self.input).take(LINE_BYTES as u64 + 1);
            match bounded.read_until(b'\n', &mut self.line).map_err(|error| error.to_string())? {
                0 => return Ok(None),
                1..=LINE_BYTES => {}
                _ => return Err(format!("it is longer than the limit of {LINE_BYTES} bytes")),
            }
            let text = std::str::from_utf8(&self.line).map_err(|_| "it is not UTF-8")?;
            // Files that were joined have a byte-order mark each.
            let text = text.trim_start_matches('\u{feff}').trim_ascii_end();
            if !text.is_empty() {
                return LogLine::parse(text).map(Some);
            }
        }
    }
}
