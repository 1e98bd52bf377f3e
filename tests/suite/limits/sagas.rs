//! What one handler of a saga may send and keep.

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::{DeadLetter, Processor};

use super::{capped, holds, json_text};
use crate::support::{Backend, eventually};

capped!(associations_and_deadlines, state_and_errors);
// Each command is a commit of its own, which says nothing about a store's limits.
on_store!(memory [ignore = "needs the cap on memory that .ci/run sets"] sent_messages);

#[event]
struct Asked {
    id: Uuid,
    what: String,
    size: usize,
}

#[command]
struct Take(#[aggregate_id] u8, String);

#[aggregate]
#[derive(Default)]
struct Sink(#[aggregate_id] u8);

#[aggregate]
impl Sink {
    #[command_handler]
    fn take(&self, _: &Take) {}
}

#[saga(name = "Ssssssssssssssssssssssssssssssssssssssssssssssssss\
               ssssssssssssssssssssssssssssssssssssssssssssssssss")]
#[derive(Default)]
struct Greedy(String);

#[saga]
impl Greedy {
    #[saga_event_handler(init, association_property = id, retry = 0)]
    fn asked(&mut self, event: &Asked, saga: &mut SagaContext) -> Result<(), String> {
        let size = event.size;
        let later = Duration::from_secs(3600);
        match &*event.what {
            "command" => saga.send(Take(0, json_text(size - "[0,]".len()))),
            "sends" => (0..size).for_each(|_| saga.send(Take(0, String::new()))),
            // The one that started it counts too.
            "associations" => (1..size).for_each(|value| saga.associate("n", value)),
            "deadlines" => (0..size).for_each(|_| saga.schedule_deadline("late", later)),
            // The rest of its record counts too.
            "state" => self.0 = json_text((size << 20) - 1024),
            _ => return Err("e".repeat(size)),
        }
        Ok(())
    }

    #[deadline_handler(name = "late")]
    fn late(&mut self) {}
}

struct Rig(Dewdrop, Processor);

impl Rig {
    async fn start(backend: &Backend) -> Self {
        let app = backend.start("limits::sagas").await;
        let saga = app.processor(format!("S{}", "s".repeat(99))).unwrap();
        Self(app, saga)
    }

    async fn letter(&self, what: &str, size: usize) -> Option<DeadLetter> {
        self.0.publish(Asked { id: Uuid::new_v4(), what: what.into(), size }).await.unwrap();
        eventually(async || self.1.status().await.unwrap().lag() == 0).await;
        self.1.caught_up().await.unwrap();
        let letter = self.1.dead_letters().await.unwrap().pop()?;
        self.1.discard_dead_letter(letter.id()).await.unwrap();
        Some(letter)
    }

    async fn ask(&self, what: &str, size: usize) -> Result<(), String> {
        self.letter(what, size).await.map_or(Ok(()), |letter| Err(letter.error().to_owned()))
    }
}

async fn sent_messages(backend: Backend) {
    let rig = Rig::start(&backend).await;
    holds(4 << 20, "the limit is 4194304", async |bytes| rig.ask("command", bytes).await).await;
    holds(10_000, "at most 10000 messages", async |count| rig.ask("sends", count).await).await;
}

async fn associations_and_deadlines(backend: Backend) {
    let rig = Rig::start(&backend).await;
    for what in ["associations", "deadlines"] {
        holds(10_000, "at most 10000 associations", async |count| rig.ask(what, count).await).await;
    }
    assert_eq!(rig.1.find_sagas("n", 9999).await.unwrap().len(), 1);
}

async fn state_and_errors(backend: Backend) {
    let rig = Rig::start(&backend).await;
    holds(64, "the limit is 67108864", async |mebibytes| rig.ask("state", mebibytes).await).await;
    assert_eq!(rig.letter("error", 1 << 20).await.unwrap().error().len(), 8 << 10);
}
