//! What the `dewdrop` command needs of the stored forms: events as lines of text, the state of
//! processors, and moving an application from one store to another.
//!
//! Invariant: a copy or an import marks its target before the first write and until the last, so no
//! application starts on part of a log.

mod copy;
mod keys;
mod line;
mod lines;
mod log_reader;
mod log_writer;
mod positions;
mod processors;
mod slots;
mod status;
mod time;

pub use self::copy::{Copied, Stage, copy};
pub use self::line::{LogLine, escape_json, is_unprintable};
pub use self::lines::Lines;
pub use self::log_reader::LogReader;
pub use self::log_writer::LogWriter;
pub use self::status::{Count, LetterSummary, ProcessorSummary, Status, status};
pub use self::time::time_text;
pub use crate::store::unfinished::accept;
