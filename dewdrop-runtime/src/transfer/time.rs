//! An event's time in a file: writes Dewdrop's form, and reads other programs' forms too.

use std::ops::Range;
use std::time::SystemTime;

use chrono::{DateTime, FixedOffset, NaiveDateTime};
use serde_json::Value;

use crate::clock::{Micros, from_micros, to_micros};

/// The years 1 to 9999, which every store holds.
const TIMES: Range<Micros> = -62_135_596_800_000_000..253_402_300_800_000_000;
/// The years 1973 to 2286, in microseconds. Today's time in seconds or milliseconds is below this
/// range, and in ticks or nanoseconds above it.
const PLAINLY_MICROS: Range<Micros> = 100_000_000_000_000..10_000_000_000_000_000;
const EXAMPLE: &str = "\"2024-05-01T12:00:00Z\"";

pub(super) fn rfc3339(time: SystemTime) -> Option<String> {
    let is_in_range = (0..TIMES.end).contains(&to_micros(time));
    is_in_range.then(|| humantime::format_rfc3339_micros(from_micros(to_micros(time))).to_string())
}

/// RFC 3339 from 1970 to 9999, and otherwise microseconds since 1970.
#[must_use]
pub fn time_text(time: SystemTime) -> String {
    rfc3339(time).unwrap_or_else(|| to_micros(time).to_string())
}

/// The time, or why it cannot be known for certain.
pub(super) fn read(time: &Value) -> Result<SystemTime, String> {
    let micros = match time {
        Value::String(text) => read_text(text.trim())?,
        // An export has numbers for the times before 1970.
        Value::Number(number) => number
            .as_i64()
            .filter(|micros| *micros <= 0 || PLAINLY_MICROS.contains(micros))
            .ok_or_else(|| {
                format!(
                    "`time` is {number}, which is ambiguous, since a number counts microseconds from \
                     1970; write it as {EXAMPLE}, or multiply milliseconds by 1,000"
                )
            })?,
        _ => return Err(format!("`time` must be text such as {EXAMPLE}")),
    };
    let in_range = Some(micros).filter(|micros| TIMES.contains(micros));
    in_range.map(from_micros).ok_or_else(|| "`time` must be in the years 1 to 9999".to_owned())
}

fn read_text(text: &str) -> Result<Micros, String> {
    // The parser would take "24-05-01" for a day in the year 24.
    let has_full_year = text.find('-') == Some(4);
    let with_t = text.replacen(' ', "T", usize::from(text.find(' ') == Some(10)));
    // PostgreSQL writes an offset of whole hours as "+02", and ISO 8601 may omit the seconds.
    let parsed = text.parse::<DateTime<FixedOffset>>().ok().or_else(|| {
        let formats = ["%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M%#z"];
        formats.iter().find_map(|format| DateTime::parse_from_str(&with_t, format).ok())
    });
    match parsed {
        Some(time) if has_full_year => Ok(time.timestamp_micros()),
        _ if with_t.parse::<NaiveDateTime>().is_ok() && has_full_year => Err(format!(
            "`time` is {text:?}, which is ambiguous without its zone; add `Z` for UTC, or an offset \
             such as `+02:00`"
        )),
        _ => Err(format!(
            "`time` is {:?}; write the year first and the zone last, as in {EXAMPLE}",
            &text[..text.floor_char_boundary(64)]
        )),
    }
}
