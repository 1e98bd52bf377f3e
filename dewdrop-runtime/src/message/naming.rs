//! Stream names: `[prefix.]<Category>-<id>`.

use std::fmt::{Display, Write};
use std::sync::Arc;

use crate::error::Error;
use crate::limits::{ID_BYTES, PREFIX_BYTES};

/// The category of events that belong to no aggregate. An aggregate's name starts with a letter.
pub(crate) const PUBLISHED: &str = "_published";

/// The category of decisions' own events. Each commit has a stream of its own.
pub(crate) const DECIDED: &str = "_decided";

/// The prefix of an outside event's stored type, so that the event never passes for one of the
/// application's own.
pub(crate) const OUTSIDE: &str = "outside:";

/// The part of a stream's name before its first dash.
#[must_use]
pub fn category_of(stream: &str) -> &str {
    stream.split_once('-').map_or(stream, |(category, _)| category)
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Naming {
    /// Empty, or ends with a dot.
    prefix: String,
}

impl Naming {
    pub(crate) fn new(prefix: &str) -> Result<Self, Error> {
        let is_allowed = |c: char| c.is_alphanumeric() || c == '_' || c == '.';
        if prefix.len() > PREFIX_BYTES || !prefix.chars().all(is_allowed) {
            let shown: String = prefix.chars().take(2 * PREFIX_BYTES).collect();
            return Err(Error::configuration(format!(
                "the stream prefix {shown:?} is not allowed: use up to {PREFIX_BYTES} bytes of \
                 letters, digits, `_` and `.`; a dash would end the category"
            )));
        }
        let dot = if prefix.is_empty() { "" } else { "." };
        Ok(Self { prefix: prefix.to_lowercase() + dot })
    }

    pub(crate) fn category(&self, name: &str) -> String {
        [&self.prefix, name].concat()
    }

    /// The stream of `id`, or what is wrong with the id.
    pub(crate) fn stream(&self, name: &str, id: &dyn Display) -> Result<Arc<str>, String> {
        let mut stream = String::with_capacity(self.prefix.len() + name.len() + 40);
        stream.extend([&self.prefix, name, "-"]);
        let id_start = stream.len();
        write!(stream, "{id}").map_err(|_| "the id cannot be written as text")?;
        check_identifier("the id", &stream[id_start..])?;
        Ok(stream.into())
    }

    /// Whether `stream` has this prefix, and so belongs to this application.
    pub(crate) fn owns(&self, stream: &str) -> bool {
        self.name_in(category_of(stream)).is_some()
    }

    /// The name in a category or in a processor's key, if that has this prefix.
    pub(crate) fn name_in<'a>(&self, prefixed: &'a str) -> Option<&'a str> {
        name_in(&self.prefix, prefixed)
    }
}

/// As [`Naming::name_in`], for a prefix that is empty or ends with a dot.
pub(crate) fn name_in<'a>(prefix: &str, prefixed: &'a str) -> Option<&'a str> {
    prefixed.strip_prefix(prefix).filter(|name| !name.contains('.'))
}

/// Checks text that every store has to hold in an index.
pub(crate) fn check_identifier(what: &str, text: &str) -> Result<(), String> {
    if text.is_empty() {
        Err(format!("{what} must not be empty"))
    } else if text.len() > ID_BYTES {
        Err(format!("{what} has {} bytes, and the limit is {ID_BYTES}", text.len()))
    } else if text.contains('\0') {
        Err(format!("{what} must not hold a NUL character"))
    } else {
        Ok(())
    }
}
