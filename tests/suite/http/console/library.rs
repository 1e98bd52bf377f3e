//! What the console's tests look at.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dewdrop::Personal;
use dewdrop::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::Journal;

#[derive(Clone, Default)]
pub struct Switches {
    pub is_mail_down: Arc<AtomicBool>,
    /// `Remind` waits while a test holds this.
    pub desk: Arc<tokio::sync::Mutex<()>>,
    pub mailed: Journal,
}

/// Its text is not its JSON, so a stream's name does not give it back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ShelfId(pub u32);

impl fmt::Display for ShelfId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "no{}", self.0)
    }
}

#[command]
pub struct Shelve(#[aggregate_id] pub ShelfId, pub String);

#[command]
pub struct Lend(#[aggregate_id] pub ShelfId, pub String, pub Personal<String>);

#[command]
pub struct Remind(#[aggregate_id] pub ShelfId, pub String);

#[creation_event]
pub struct Shelved {
    pub shelf: ShelfId,
    #[tag]
    pub title: String,
}

#[event]
pub struct Lent {
    pub shelf: ShelfId,
    #[tag]
    pub title: String,
    #[tag]
    pub reader: Personal<String>,
}

#[event]
pub struct Arranged {
    pub shelf: ShelfId,
    pub titles: Vec<String>,
}

#[aggregate(snapshot_every = 2)]
#[derive(Default)]
pub struct Shelf {
    #[aggregate_id]
    shelf: ShelfId,
    titles: Vec<String>,
    /// Too large for a JavaScript number.
    serial: u64,
    last_reader: Personal<String>,
    greeting: String,
    loans_by_reader: BTreeMap<String, u32>,
}

#[aggregate]
impl Shelf {
    #[command_handler]
    fn shelve(&self, command: &Shelve) -> Shelved {
        Shelved { shelf: self.shelf, title: command.1.clone() }
    }

    #[command_handler]
    fn lend(&self, command: &Lend) -> Lent {
        Lent { shelf: self.shelf, title: command.1.clone(), reader: command.2.clone() }
    }

    #[command_handler]
    async fn remind(&self, _: &Remind, switches: Inject<Switches>) -> Option<Arranged> {
        drop(switches.desk.lock().await);
        None
    }

    #[event_handler]
    fn shelved(&mut self, event: &Shelved) {
        self.titles.push(event.title.clone());
        self.serial = u64::MAX - self.titles.len() as u64;
    }

    #[event_handler]
    fn arranged(&mut self, event: &Arranged) {
        self.titles.clone_from(&event.titles);
    }

    #[event_handler]
    fn lent(&mut self, event: &Lent) {
        self.titles.retain(|title| *title != event.title);
        self.last_reader = event.reader.clone();
        if let Some(reader) = event.reader.get() {
            assert!(event.title != "fatal", "{reader} cannot have it");
            self.greeting = format!("Dear {reader}");
            *self.loans_by_reader.entry(reader.clone()).or_default() += 1;
        }
    }
}

#[event_processor(name = "mail", segments = 2)]
#[derive(Default)]
struct Mail;

#[event_processor]
impl Mail {
    #[event_handler(retry = 0, sequence_by = title)]
    fn shelved(&self, event: &Shelved, switches: Inject<Switches>) -> Result<(), String> {
        if event.title.starts_with("banned") {
            return Err(format!("{} is banned", event.title));
        }
        if switches.is_mail_down.load(Ordering::SeqCst) {
            return Err(format!("no connection after {} ms", event.title.len()));
        }
        switches.mailed.note(&event.title);
        Ok(())
    }
}

#[saga(name = "loans")]
#[derive(Default)]
struct Loan {
    reader: Personal<String>,
}

#[saga]
impl Loan {
    #[saga_event_handler(init, association_property = title)]
    fn lent(&mut self, event: &Lent, saga: &mut SagaContext) {
        self.reader = event.reader.clone();
        saga.associate("shelf", event.shelf);
        saga.schedule_deadline("overdue", Duration::from_secs(600));
        saga.send(Remind(event.shelf, event.title.clone()));
    }

    #[saga_event_handler(association_property = shelf)]
    fn shelved(&mut self, _: &Shelved) {}

    #[deadline_handler(name = "overdue")]
    fn overdue(&mut self, saga: &mut SagaContext) {
        saga.end();
    }
}

pub fn shelve(shelf: u32, title: &str) -> Shelve {
    Shelve(ShelfId(shelf), title.to_owned())
}

/// The reader's name is `MARKED-` and the subject.
pub fn lend(shelf: u32, title: &str, subject: &str) -> Lend {
    Lend(ShelfId(shelf), title.to_owned(), Personal::new(subject, format!("MARKED-{subject}")))
}
