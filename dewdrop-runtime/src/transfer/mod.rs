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
mod personal;
mod positions;
mod processors;
mod seal;
mod slots;
mod status;
mod time;

pub use self::copy::{Copied, Stage, copy};
pub use self::line::{LogLine, escape_json, is_unprintable};
pub use self::lines::Lines;
pub use self::log_reader::LogReader;
pub use self::log_writer::LogWriter;
pub use self::personal::{
    CopiedKeys, ImportedRings, accept_missing_keys, copy_keys, erase, has_sealed_value,
};
pub use self::seal::{SealRule, Sealing};
pub use self::status::{Count, LetterSummary, ProcessorSummary, Status, status};
pub use self::time::time_text;
pub use crate::store::unfinished::accept;
