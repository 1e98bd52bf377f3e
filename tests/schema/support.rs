//! Lock files in temporary folders, and the table of changes to an event.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::time::Duration;

use dewdrop::store::MemoryStore;
use dewdrop::{Builder, Dewdrop, Event, Position};
use futures_util::future::LocalBoxFuture;
use serde_json::Value;

/// What the releases in the tests import.
pub mod prelude {
    pub use std::collections::{BTreeMap, BTreeSet, HashMap};

    pub use dewdrop::prelude::*;
    pub use serde::{Deserialize, Serialize};
    pub use serde_json::{Value, json};
}

pub fn program(module: &str) -> Builder {
    Dewdrop::builder().scan(module)
}

pub struct LockFile {
    pub path: PathBuf,
    _folder: tempfile::TempDir,
}

impl LockFile {
    /// A file with no entries. Unlike a missing one, it is updated even if `CI` is set.
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("dewdrop.lock");
        std::fs::write(&path, "format 1\nend\n").unwrap();
        Self { path, _folder: folder }
    }

    pub fn of(module: &str) -> Self {
        let lock = Self::new();
        lock.check(program(module)).unwrap();
        lock
    }

    pub fn text(&self) -> String {
        std::fs::read_to_string(&self.path).unwrap()
    }

    /// Runs `assert_schema`, and checks that a failure leaves the file alone.
    pub fn check(&self, builder: Builder) -> Result<(), String> {
        let before = std::fs::read(&self.path).unwrap();
        let check = AssertUnwindSafe(|| dewdrop_testkit::assert_schema(builder, &self.path));
        catch_unwind(check).map_err(|panic| {
            assert!(std::fs::read(&self.path).unwrap() == before, "a failure changed the file");
            *panic.downcast::<String>().unwrap()
        })
    }
}

/// Takes a lock through `modules`, and checks that its verdict on the last is `has_survived`.
/// `message` has what a failure must say, and is empty for a change that is expected to be safe.
#[track_caller]
pub fn assert_verdict(modules: &[&str], has_survived: bool, message: &[&str]) {
    let (last, earlier) = modules.split_last().unwrap();
    let lock = LockFile::new();
    earlier.iter().for_each(|module| lock.check(program(module)).unwrap());
    let verdict = lock.check(program(last));
    assert_eq!(verdict.is_ok(), has_survived, "the lock said {verdict:?} of\n{}", lock.text());
    assert_eq!(has_survived, message.is_empty(), "the data did not do as the table says");
    match verdict {
        Err(said) => message.iter().for_each(|part| assert!(said.contains(part), "{said}")),
        Ok(()) => {
            let updated = lock.text();
            lock.check(program(last)).unwrap();
            assert_eq!(lock.text(), updated);
        }
    }
}

pub async fn start(module: &str, store: &MemoryStore) -> Dewdrop {
    program(module).store(store.clone()).start().await.unwrap()
}

/// The next event as JSON. `None` if it does not decode, or none comes.
pub async fn next<E: Event>(events: &mut dewdrop::Subscription<E>) -> Option<Value> {
    let next = tokio::time::timeout(Duration::from_secs(60), events.next()).await;
    Some(serde_json::to_value(next.ok()??.ok()?.0).unwrap())
}

/// Whether `read` has every string, number and boolean of `written`, whatever its fields are called.
pub fn has_values_of(read: &Value, written: &Value) -> bool {
    fn collect(value: &Value, found: &mut Vec<String>) {
        match value {
            Value::Null => {}
            Value::Array(items) => items.iter().for_each(|item| collect(item, found)),
            Value::Object(members) => members.values().for_each(|member| collect(member, found)),
            Value::String(text) => found.push(text.clone()),
            scalar => found.push(scalar.to_string().trim_end_matches(".0").to_owned()),
        }
    }
    let (mut left, mut wanted) = (Vec::new(), Vec::new());
    collect(read, &mut left);
    collect(written, &mut wanted);
    wanted
        .iter()
        .all(|one| left.iter().position(|own| own == one).map(|at| left.remove(at)).is_some())
}

/// One release of a program with one event.
pub struct Release {
    module: &'static str,
    /// The events that it stores, as JSON.
    events: Vec<Value>,
    publish: fn(&Dewdrop, Value) -> LocalBoxFuture<'_, Value>,
    read: fn(&Dewdrop, usize) -> LocalBoxFuture<'_, Vec<Option<Value>>>,
}

impl Release {
    pub fn of<E: Event>(module: &'static str, events: Vec<Value>) -> Self {
        Self {
            module,
            events,
            publish: |app, json| {
                let event: E = serde_json::from_value(json).unwrap();
                let written = serde_json::to_value(&event).unwrap();
                let published = app.publish(event);
                Box::pin(async { published.await.map(|_| written).unwrap() })
            },
            read: |app, count| {
                let mut events = app.subscribe::<E>().after(Position::START);
                Box::pin(async move {
                    let mut read = Vec::new();
                    for _ in 0..count {
                        read.push(next(&mut events).await);
                    }
                    read
                })
            },
        }
    }
}

/// Each release stores its events in one store, and the last reads them all.
pub async fn assert_change(releases: &[Release], message: &[&str]) {
    let store = MemoryStore::new();
    let (mut written, mut read) = (Vec::new(), Vec::new());
    for release in releases {
        let app = start(release.module, &store).await;
        read = (release.read)(&app, written.len()).await;
        for event in &release.events {
            written.push((release.publish)(&app, event.clone()).await);
        }
        app.shutdown().await.unwrap();
    }
    assert!(!read.is_empty());
    let has_survived = read
        .iter()
        .zip(&written)
        .all(|(read, written)| read.as_ref().is_some_and(|read| has_values_of(read, written)));
    let modules: Vec<_> = releases.iter().map(|release| release.module).collect();
    assert_verdict(&modules, has_survived, message);
}

/// A table of changes. Each row has what the failure says, if the change is unsafe, and then each
/// release: its items, among them the event `Noted`, and after `=>` the events that it stores.
macro_rules! changes {
    ($($name:ident [$($message:expr),*] {
        $($release:ident { $($item:item)* } $(=> $events:tt)?)+
    })*) => {$(
        mod $name {
            $(mod $release {
                use crate::support::prelude::*;
                $($item)*

                pub fn release() -> crate::support::Release {
                    let events: &[Value] = &[$(json!($events))?];
                    let events = events.iter().flat_map(|list| list.as_array().unwrap().clone());
                    crate::support::Release::of::<Noted>(module_path!(), events.collect())
                }
            })+

            #[tokio::test(start_paused = true)]
            async fn verdict_matches_the_data() {
                crate::support::assert_change(&[$($release::release()),+], &[$($message),*]).await;
            }
        }
    )*};
}
pub(crate) use changes;
