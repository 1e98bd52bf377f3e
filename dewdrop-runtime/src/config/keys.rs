//! Every key: how its value is read, and how it is shown.

use std::fmt::Write;
use std::time::Duration;

use crate::config::processor::{MOST_DEAD_LETTERS, MOST_HANDLERS, ProcessorOptions};
use crate::config::settings::{MOST_ITEMS, Secret, Settings, is_sqlite};
use crate::limits::SEGMENTS;

pub(super) const BACKSLASHES: &str =
    "a backslash between double quotes starts an escape, so use single quotes";

pub(super) enum Value {
    Text(String),
    List(Vec<Self>),
    Other,
}

pub(super) struct Key<T> {
    pub name: &'static str,
    /// The error says what it takes.
    pub set: fn(&mut T, &Value) -> Result<(), String>,
    /// As TOML, if it is set.
    show: fn(&T) -> Option<String>,
}

/// A type of value.
trait Setting: Sized {
    fn read(value: &Value) -> Result<Self, String>;
    fn show(&self) -> Option<String>;
}

fn text<'a>(value: &'a Value, expected: &str) -> Result<&'a str, String> {
    match value {
        // A path gets one as "data\new.db" does, whose `\n` is a line break.
        Value::Text(text) if text.contains(char::is_control) => {
            Err(format!("no control character; {BACKSLASHES}"))
        }
        Value::Text(text) => Ok(text),
        _ => Err(expected.to_owned()),
    }
}

fn quoted(text: &str) -> Option<String> {
    Some(serde_json::Value::from(text).to_string())
}

macro_rules! parsed_settings {
    ($($type:ty: $expected:literal),*) => {$(
        impl Setting for $type {
            fn read(value: &Value) -> Result<Self, String> {
                text(value, $expected)?.to_lowercase().parse().map_err(|_| $expected.to_owned())
            }

            fn show(&self) -> Option<String> {
                Some(self.to_string())
            }
        }
    )*};
}

parsed_settings!(bool: "`true` or `false`", u32: "a whole number", u64: "a whole number", usize: "a whole number");

impl Setting for String {
    fn read(value: &Value) -> Result<Self, String> {
        text(value, "text").map(str::to_owned)
    }

    fn show(&self) -> Option<String> {
        quoted(self)
    }
}

impl Setting for Secret {
    fn read(value: &Value) -> Result<Self, String> {
        let url = Some(text(value, "a URL")?).filter(|url| url.contains("://") || is_sqlite(url));
        let expected = "a URL, and this has no scheme; start it with `sqlite://`, `postgres://` or `kurrentdb://`";
        url.map(|url| Self(url.to_owned())).ok_or_else(|| expected.to_owned())
    }

    fn show(&self) -> Option<String> {
        quoted(&self.masked())
    }
}

impl Setting for Duration {
    fn read(value: &Value) -> Result<Self, String> {
        const EXPECTED: &str =
            "a time above zero with its unit, such as \"250ms\", \"30s\" or \"60m\"";
        let text = text(value, EXPECTED)?;
        if text.ends_with('M') {
            tracing::warn!(time = text, "`M` means months; write `m` for minutes");
        }
        let time = humantime::parse_duration(text).ok();
        time.filter(|time| !time.is_zero() && *time <= crate::config::settings::LONGEST_TIME)
            .ok_or_else(|| EXPECTED.to_owned())
    }

    fn show(&self) -> Option<String> {
        quoted(&humantime::format_duration(*self).to_string())
    }
}

impl Setting for Vec<String> {
    fn read(value: &Value) -> Result<Self, String> {
        match value {
            Value::List(items) => {
                items.iter().map(|item| text(item, "a list of names").map(str::to_owned)).collect()
            }
            other => Ok(text(other, "a list of names")?
                .split(',')
                .map(|name| name.trim().to_owned())
                .collect()),
        }
    }

    fn show(&self) -> Option<String> {
        Some(serde_json::json!(self).to_string())
    }
}

impl<T: Setting> Setting for Option<T> {
    fn read(value: &Value) -> Result<Self, String> {
        T::read(value).map(Some)
    }

    fn show(&self) -> Option<String> {
        self.as_ref()?.show()
    }
}

fn within(value: &Value, most: usize) -> Result<(), String> {
    let is_within = usize::read(value).is_ok_and(|number| (1..=most).contains(&number));
    if is_within { Ok(()) } else { Err(format!("a whole number from 1 to {most}")) }
}

macro_rules! keys {
    ($($name:literal => $($field:ident).+ $(up to $most:expr)?,)*) => {
        &[$(Key {
            name: $name,
            set: |target, value| {
                $(within(value, $most)?;)?
                Setting::read(value).map(|value| target.$($field).+ = value)
            },
            show: |target| target.$($field).+.show(),
        }),*]
    };
}

pub(super) const KEYS: &[Key<Settings>] = keys! {
    "store" => store_url,
    "key_store" => key_store_url,
    "stream_prefix" => stream_prefix,
    "release" => release,
    "tenants" => tenants,
    "active_tenants" => active_tenants up to MOST_ITEMS,
    "aggregate_cache" => aggregate_cache up to MOST_ITEMS,
    "decision_cache" => decision_cache up to MOST_ITEMS,
    "command_queue" => command_queue up to MOST_ITEMS,
    "model_instances" => model_instances up to MOST_ITEMS,
    "poll_interval" => poll_interval,
    "wait_timeout" => wait_timeout,
    "handler_timeout" => handler_timeout,
    "idempotency_lifetime" => idempotency_lifetime,
    "lease" => lease,
    "run_processors" => runs_processors,
};

pub(super) const PROCESSOR_KEYS: &[Key<ProcessorOptions>] = keys! {
    "segments" => segments up to SEGMENTS as usize,
    "concurrency" => concurrency up to MOST_HANDLERS,
    "retry" => retry.limit,
    "retry_delay" => retry.delay,
    "dead_letter_limit" => dead_letter_limit up to MOST_DEAD_LETTERS,
    "run_here" => runs_here,
    "database" => database,
};

pub(super) const AGGREGATE_KEYS: &[Key<u64>] = &[Key {
    name: "snapshot_every",
    set: |every, value| within(value, MOST_ITEMS).and(u64::read(value)).map(|value| *every = value),
    show: Setting::show,
}];

/// The settings as TOML, without secrets.
pub(crate) fn describe(settings: &Settings) -> String {
    fn lines<T>(text: &mut String, keys: &[Key<T>], target: &T) {
        for (name, value) in keys.iter().filter_map(|key| Some((key.name, (key.show)(target)?))) {
            // Writing to a string cannot fail.
            let _ = writeln!(text, "{name} = {value}");
        }
    }
    let mut text = String::new();
    lines(&mut text, KEYS, settings);
    for (name, every) in &settings.snapshot_every {
        text += &format!("\n[aggregates.{name:?}]\n");
        lines(&mut text, AGGREGATE_KEYS, every);
    }
    for (name, options) in &settings.processors {
        text += &format!("\n[processors.{name:?}]\n");
        lines(&mut text, PROCESSOR_KEYS, options);
    }
    text
}
