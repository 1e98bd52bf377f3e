//! A program that puts personal values into everything that Dewdrop stores.

use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;
use dewdrop::{Personal, Table};

use super::members::shown;
use crate::support::Journal;

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct People {
    pub patient: Personal<String>,
    /// Other subjects' values.
    pub kin: Vec<Personal<String>>,
}

impl People {
    pub fn shown(&self) -> String {
        [&self.patient].into_iter().chain(&self.kin).map(shown).collect::<Vec<_>>().join(" ")
    }
}

#[command]
pub struct Admit {
    #[aggregate_id]
    pub stay_id: String,
    pub people: People,
}

#[command]
pub struct Bill {
    #[aggregate_id]
    pub stay_id: String,
    pub people: People,
}

#[command]
pub struct Remind {
    #[aggregate_id]
    pub stay_id: String,
    pub people: People,
}

#[creation_event]
pub struct Admitted {
    #[aggregate_id]
    pub stay_id: String,
    pub people: People,
}

#[event]
pub struct Billed {
    #[aggregate_id]
    pub stay_id: String,
    pub people: People,
}

#[aggregate(snapshot_every = 2)]
#[derive(Default, PartialEq)]
pub struct Stay {
    #[aggregate_id]
    stay_id: String,
    pub people: People,
    pub plain_copy: String,
}

#[aggregate]
impl Stay {
    #[command_handler(init)]
    fn admit(&self, command: &Admit, context: &CommandContext) -> Reply<People, Admitted> {
        let Admit { stay_id, people } = command.clone();
        let tomorrow = SystemTime::now() + Duration::from_secs(24 * 3600);
        let reminder = Remind { stay_id: stay_id.clone(), people: people.clone() };
        context.schedule_command(tomorrow, reminder.clone());
        context.send(reminder);
        Reply::new(people.clone(), Admitted { stay_id, people })
    }

    #[command_handler]
    fn bill(&self, command: &Bill) -> Billed {
        Billed { stay_id: self.stay_id.clone(), people: command.people.clone() }
    }

    /// It leaves a command as a dead letter.
    #[command_handler]
    fn remind(&self, command: &Remind, journal: Inject<Journal>) -> Result<(), String> {
        journal.note(format!("reminder {}", command.people.shown()));
        Err(format!("no post for {command:?}"))
    }

    /// It tells what the aggregate holds in the cache.
    #[command_handler]
    fn recall(&self, _: &Recall) -> Reply<String, ()> {
        Reply::new(format!("{} / {}", self.people.shown(), self.plain_copy), ())
    }

    #[event_handler]
    fn admitted(&mut self, event: &Admitted) {
        (self.people, self.plain_copy) = (event.people.clone(), event.people.shown());
    }
}

#[command]
pub struct Recall(#[aggregate_id] pub String);

#[saga]
#[derive(Default)]
pub struct Billing {
    pub people: People,
}

#[saga]
impl Billing {
    #[saga_event_handler(init, association_property = stay_id)]
    fn admitted(&mut self, event: &Admitted, saga: &mut SagaContext) {
        let Admitted { stay_id, people } = event.clone();
        self.people = people.clone();
        let tomorrow = SystemTime::now() + Duration::from_secs(24 * 3600);
        saga.schedule_event(tomorrow, Billed { stay_id: stay_id.clone(), people: people.clone() });
        saga.send(Bill { stay_id, people });
    }
}

/// It leaves an event as a dead letter.
#[event_processor(name = "post", start = Beginning)]
#[derive(Default)]
struct Post;

#[event_processor]
impl Post {
    #[event_handler(retry = 0)]
    fn billed(&self, event: &Billed, journal: Inject<Journal>) -> Result<(), String> {
        journal.note(format!("bill {}", event.people.shown()));
        Err(format!("no stamp for {event:?}"))
    }
}

#[dewdrop_cache(stored)]
#[derive(Default)]
pub struct Bed {
    #[primary_cache_key]
    stay_id: String,
    #[index]
    patient: Personal<String>,
    people: People,
}

#[dewdrop_cache]
impl Bed {
    #[event_handler]
    fn admitted(&mut self, event: &Admitted) {
        (self.patient, self.people) = (event.people.patient.clone(), event.people.clone());
    }
}

pub struct BedOf(pub &'static str);
pub struct BedsWith(pub &'static str);

#[read_model]
#[stream(Stay)]
#[derive(Default)]
struct Ward {
    #[dewdrop_cache]
    beds: Table<String, Bed>,
}

#[read_model]
impl Ward {
    #[query_handler]
    async fn bed_of(&self, query: &BedOf) -> Option<String> {
        self.beds.get(&query.0.to_owned()).await.map(|bed| bed.people.shown())
    }

    #[query_handler]
    async fn beds_with(&self, query: &BedsWith) -> u64 {
        self.beds.find().eq(Bed::PATIENT, query.0).count().await
    }
}

pub struct Board;

#[read_model]
#[stream(Stay)]
#[derive(Default)]
struct Lobby {
    plain_copy: String,
}

#[read_model]
impl Lobby {
    #[event_handler]
    fn admitted(&mut self, event: &Admitted) {
        self.plain_copy = event.people.shown();
    }

    #[query_handler]
    fn board(&self, _: &Board) -> String {
        self.plain_copy.clone()
    }
}

pub const CLINIC: &str = "personal::clinic";

/// Stay `s`, with `MARKED-ann` of subject `ann`, and `MARKED-bob` of `bob`.
pub fn admit() -> Admit {
    let value = |subject: &str| Personal::new(subject, format!("MARKED-{subject}"));
    Admit { stay_id: "s".into(), people: People { patient: value("ann"), kin: vec![value("bob")] } }
}
