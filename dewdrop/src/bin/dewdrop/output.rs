//! Standard output, for people or for programs.

use std::io::{self, BufWriter, Stdout, Write};

use dewdrop::__private::transfer::{LogLine, escape_json, is_unprintable, time_text};
use dewdrop::serde::Serialize;
use dewdrop::serde_json;
use dewdrop::store::RecordedEvent;

use crate::failure::Failure;

pub struct Output {
    pub is_json: bool,
    writer: BufWriter<Stdout>,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self { is_json, writer: BufWriter::with_capacity(1 << 16, io::stdout()) }
    }

    /// Writes a line that holds nothing unprintable.
    pub fn escaped(&mut self, line: &str) -> Result<(), Failure> {
        writeln!(self.writer, "{line}").map_err(|error| Failure::of_output(&error))
    }

    pub fn text(&mut self, line: &str) -> Result<(), Failure> {
        self.escaped(&printable(line))
    }

    pub fn json(&mut self, value: &impl Serialize) -> Result<(), Failure> {
        let json =
            serde_json::to_string(value).map_err(|error| Failure::Message(error.to_string()));
        self.escaped(&escape_json(json?))
    }

    pub fn event(&mut self, event: &RecordedEvent) -> Result<(), Failure> {
        let RecordedEvent { stream, revision, position, data, .. } = event;
        if self.is_json {
            return self
                .escaped(&LogLine::from(event).to_line(Some(((*position).into(), *revision))));
        }
        let payload = match std::str::from_utf8(data.payload()) {
            Ok(text) => text,
            Err(_) => &format!("({} bytes that are not text)", data.payload().len()),
        };
        let time = time_text(data.timestamp());
        let event_type = data.event_type();
        self.text(&format!("{position}  {time}  {stream}@{revision}  {event_type}  {payload}"))
    }

    /// Tells the operator something on standard error, where the output is data.
    pub fn aside(&self, note: &str) {
        let line = if self.is_json {
            dewdrop::serde_json::json!({ "note": note }).to_string()
        } else {
            note.to_owned()
        };
        // With standard error closed there is nobody to tell, and the data matters more.
        let _ = writeln!(std::io::stderr(), "{line}");
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.writer.flush().map_err(|error| Failure::of_output(&error))
    }
}

/// `text` with escapes for what a terminal would obey.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}
