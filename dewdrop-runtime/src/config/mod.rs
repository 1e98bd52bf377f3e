//! Settings, and how a file and `DEWDROP_*` variables change them.
//!
//! Invariant: the builder's calls win over variables, and variables over the file. An unknown key
//! is an error, so a misspelt setting is never ignored.

mod keys;
pub(crate) mod processor;
pub(crate) mod settings;
mod sources;

pub(crate) use self::processor::{Failure, FailureAction, ProcessorOptions, Retry};
pub(crate) use self::settings::{Secret, Settings};

use std::collections::BTreeSet;
use std::path::PathBuf;

pub(crate) use self::keys::describe;
use self::keys::{AGGREGATE_KEYS, KEYS, Key, PROCESSOR_KEYS, Value};
use crate::error::{Error, ErrorKind};

/// One key and its value, as a source gives it.
struct GivenSetting {
    path: Vec<String>,
    value: Value,
    /// Where it stands, for errors.
    place: String,
    /// A variable's name holds only capitals and `_`.
    is_variable: bool,
}

/// The components that settings may name.
pub(crate) struct Names {
    pub processors: Vec<&'static str>,
    pub aggregates: Vec<&'static str>,
}

pub(crate) struct Config {
    entries: Vec<GivenSetting>,
    has_file: bool,
}

impl Config {
    pub(crate) async fn read(file: Option<PathBuf>) -> Result<Self, Error> {
        let has_file = file.is_some();
        let mut entries = match file {
            Some(file) => crate::tasks::blocking(move || sources::file(&file))
                .await
                .map_err(|error| Error::new(ErrorKind::Configuration, error.to_string()))??,
            None => Vec::new(),
        };
        entries.extend(sources::variables()?);
        Ok(Self { entries, has_file })
    }

    /// Sets what the builder's calls have not, which are named in `explicit`. The variables come
    /// last, and so win over the file.
    pub(crate) fn apply(
        self,
        settings: &mut Settings,
        explicit: &BTreeSet<&str>,
        names: &Names,
    ) -> Result<(), Error> {
        let mut read = settings.clone();
        read.processors.clear();
        for entry in &self.entries {
            match entry.apply(&mut read, explicit, names) {
                Ok(()) => {}
                // Other software has such names too, as Kubernetes does for a service `dewdrop`.
                Err(Mistake::Foreign(_)) if entry.is_variable && !self.has_file => {
                    tracing::warn!(variable = entry.place, "this is not a setting, and is ignored");
                }
                Err(Mistake::Foreign(problem) | Mistake::Wrong(problem)) => {
                    return Err(Error::configuration(format!("{}: {problem}", entry.place)));
                }
            }
        }
        for (name, given) in std::mem::take(&mut settings.processors) {
            let options = read.processors.entry(name).or_default();
            *options = given.over(options.clone());
        }
        *settings = read;
        Ok(())
    }
}

enum Mistake {
    /// A key that is like none of ours.
    Foreign(String),
    Wrong(String),
}

impl GivenSetting {
    fn apply(
        &self,
        settings: &mut Settings,
        explicit: &BTreeSet<&str>,
        names: &Names,
    ) -> Result<(), Mistake> {
        const SECTIONS: [&str; 2] = ["processors", "aggregates"];
        let Some((first, rest)) = self.path.split_first() else { return Ok(()) };
        let top = self.choose("key", first, KEYS.iter().map(|key| key.name).chain(SECTIONS))?;
        let known = |mistake| match mistake {
            Mistake::Foreign(problem) | Mistake::Wrong(problem) => Mistake::Wrong(problem),
        };
        match (top, rest) {
            ("processors", [name, key]) => {
                let name = self
                    .choose("processor", name, names.processors.iter().copied())
                    .map_err(known)?;
                let options: &mut ProcessorOptions =
                    settings.processors.entry(name.to_owned()).or_default();
                self.set(PROCESSOR_KEYS, key, options).map_err(known)
            }
            ("aggregates", [name, key]) => {
                let name = self
                    .choose("aggregate", name, names.aggregates.iter().copied())
                    .map_err(known)?;
                let every = settings.snapshot_every.entry(name.to_owned()).or_default();
                self.set(AGGREGATE_KEYS, key, every).map_err(known)
            }
            ("processors" | "aggregates", _) => Err(Mistake::Wrong(format!(
                "`{top}` holds a table of keys for each name, such as `[{top}.name]`"
            ))),
            // A value that loses is still checked.
            (_, []) if explicit.contains(top) => self.set(KEYS, first, &mut Settings::default()),
            (_, []) => self.set(KEYS, first, settings),
            _ => Err(Mistake::Wrong(format!("`{top}` takes a value, not a table"))),
        }
    }

    fn set<T>(&self, keys: &[Key<T>], name: &str, target: &mut T) -> Result<(), Mistake> {
        let name = self.choose("key", name, keys.iter().map(|key| key.name))?;
        let mut key = keys.iter().filter(|key| key.name == name);
        let set = key.try_for_each(|key| (key.set)(target, &self.value));
        set.map_err(|expected| Mistake::Wrong(format!("`{name}` takes {expected}")))
    }

    fn choose<'a>(
        &self,
        what: &str,
        given: &str,
        valid: impl Iterator<Item = &'a str> + Clone,
    ) -> Result<&'a str, Mistake> {
        let spelt = |name: &str| {
            if self.is_variable { name.to_uppercase().replace('-', "_") } else { name.to_owned() }
        };
        if let Some(name) = valid.clone().find(|name| spelt(name) == spelt(given)) {
            return Ok(name);
        }
        let distance =
            |name: &&str| strsim::osa_distance(&name.to_lowercase(), &given.to_lowercase());
        let Some(nearest) = valid.min_by_key(distance) else {
            return Err(Mistake::Foreign(format!("there is no {what} {given:?}, nor any other")));
        };
        let problem = format!("there is no {what} {given:?}; the nearest is `{}`", spelt(nearest));
        Err(if distance(&nearest) * 3 <= nearest.len() {
            Mistake::Wrong(problem)
        } else {
            Mistake::Foreign(problem)
        })
    }
}
