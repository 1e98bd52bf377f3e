//! Reads the URLs that sqlx takes.

use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use crate::error::Error;
use crate::store::OpenMode;

/// The file that a URL names.
pub(super) struct Location {
    pub path: PathBuf,
    /// From `mode=rw`.
    pub must_exist: bool,
}

/// `location` is what follows `sqlite:` or `sqlite://`. `None` is a database in memory. It blocks.
pub(super) fn parse(location: &str, mode: OpenMode) -> Result<Option<Location>, Error> {
    let (written, query) = location.split_once('?').unwrap_or((location, ""));
    let mut must_exist = false;
    let mut is_in_memory = written == ":memory:";
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair {
            "mode=rw" => must_exist = true,
            "mode=memory" => is_in_memory = true,
            // A cache is only ever shared within a process, and Dewdrop has its own.
            "mode=rwc" | "cache=private" | "cache=shared" | "immutable=false" | "immutable=0" => {}
            "mode=ro" if mode == OpenMode::ReadOnly => {}
            "mode=ro" | "immutable=true" | "immutable=1" => {
                return Err(wrong(&format!("Dewdrop writes to its store, so take out `{pair}`")));
            }
            // The value is not repeated, since some programs put a key there.
            _ => {
                let name: String = pair.chars().take_while(|&c| c != '=').take(64).collect();
                return Err(wrong(&format!(
                    "it cannot take {name:?} as given; its options are `mode=rwc`, `mode=rw`, \
                     `mode=memory` and `cache`, and a `?` in a path is written `%3F`"
                )));
            }
        }
    }
    if is_in_memory {
        return Ok(None);
    }
    if written.is_empty() {
        return Err(wrong("it needs a file's path, as in `sqlite://data/app.db`"));
    }
    Ok(Some(Location { path: path_of(written)?, must_exist }))
}

fn path_of(written: &str) -> Result<PathBuf, Error> {
    let decoded = percent_decode_str(written).decode_utf8().unwrap_or(written.into());
    let in_home = written == "~" || written.starts_with("~/");
    if decoded == written && !in_home {
        return Ok(written.into());
    }
    // Release 0.1.0 took the path as it is written, and its file holds the application's data.
    if Path::new(written).is_file() {
        tracing::warn!(
            file = written,
            "the SQLite file is used under its literal name; to have `%` and `~` read as in a URL, \
             stop the application and move the file"
        );
        return Ok(written.into());
    }
    if !in_home {
        return Ok(decoded.as_ref().into());
    }
    let home = std::env::home_dir().ok_or_else(|| wrong("`~` needs a home folder; set HOME"))?;
    Ok(home.join(decoded[1..].trim_start_matches('/')))
}

fn wrong(problem: &str) -> Error {
    Error::configuration(format!("the SQLite URL is wrong: {problem}"))
}
