//! Text files as people save them.

use std::io::{self, BufRead, BufReader, Read};

/// Gives UTF-8 with no byte-order mark, from UTF-8 or UTF-16 with or without one.
pub(crate) struct Decoded<R> {
    input: BufReader<R>,
    /// For UTF-16: how two bytes make a unit.
    unit: Option<fn([u8; 2]) -> u16>,
    /// The rest of a character that did not fit the last read.
    pending: std::collections::VecDeque<u8>,
    /// Held back until the text before it is read, so that a reader can say where it is.
    failure: Option<io::Error>,
}

impl<R: Read> Decoded<R> {
    pub(crate) fn new(input: R) -> io::Result<Self> {
        let mut input = BufReader::new(input);
        let little = Some(u16::from_le_bytes as _);
        let big = Some(u16::from_be_bytes as _);
        let (unit, mark) = match input.fill_buf()? {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
                return Err(unfit("it is UTF-32, or not text"));
            }
            [0xef, 0xbb, 0xbf, ..] => (None, 3),
            [0xff, 0xfe, ..] => (little, 2),
            [0xfe, 0xff, ..] => (big, 2),
            [_, 0, ..] => (little, 0),
            [0, _, ..] => (big, 0),
            _ => (None, 0),
        };
        input.consume(mark);
        Ok(Self { input, unit, pending: std::collections::VecDeque::new(), failure: None })
    }

    fn next_character(&mut self, unit: fn([u8; 2]) -> u16) -> io::Result<Option<char>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let units = std::iter::from_fn(|| {
            let mut bytes = [0; 2];
            self.input.read_exact(&mut bytes).ok().map(|()| unit(bytes))
        });
        let character = char::decode_utf16(units).next().and_then(Result::ok);
        character.map(Some).ok_or_else(|| unfit("its UTF-16 is broken"))
    }
}

fn unfit(problem: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{problem}; save it as UTF-8"))
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(unit) = self.unit else { return self.input.read(buffer) };
        while self.pending.len() < buffer.len() && self.failure.is_none() {
            match self.next_character(unit) {
                Ok(Some(next)) => self.pending.extend(next.encode_utf8(&mut [0; 4]).bytes()),
                Ok(None) => break,
                Err(error) => self.failure = Some(error),
            }
        }
        match self.failure.take_if(|_| self.pending.is_empty()) {
            Some(error) => Err(error),
            None => self.pending.read(buffer),
        }
    }
}
