//! A stay in a room, whose booking comes first and whose room may be taken again.

use std::time::Duration;

use dewdrop::Builder;
use dewdrop::prelude::*;

use crate::bank::{CURSED, deposit, withdraw};
use crate::processor::{Bounced, Script, brisk};
use crate::support::Backend;

#[event]
pub struct Booked {
    pub booking: u32,
    pub room: u32,
}

#[event]
pub struct WalkedIn {
    pub room: u32,
}

#[event]
pub struct Rang {
    pub room: u32,
    pub call: u32,
}

#[event]
pub struct Swapped {
    pub from: u32,
    pub to: u32,
}

#[event]
pub struct Left {
    pub booking: u32,
}

#[event]
pub struct Fled {
    pub booking: u32,
}

/// A script fails a `Booked` by its booking, a `WalkedIn` by its room, and a `Left` by minus its
/// booking.
#[saga]
#[derive(Default)]
pub struct Stay {
    guest: String,
}

#[saga]
impl Stay {
    #[saga_event_handler(init, association_property = booking, retry = 0)]
    async fn booked(
        &mut self,
        event: &Booked,
        saga: &mut SagaContext,
        script: Inject<Script>,
    ) -> Result<(), Bounced> {
        self.guest = format!("booking{}", event.booking);
        saga.associate("room", event.room);
        saga.schedule_deadline("late", Duration::from_secs(3600));
        script.run(event.booking.into()).await
    }

    #[saga_event_handler(init, association_property = room, retry = 0)]
    fn walked_in(&mut self, event: &WalkedIn, script: Inject<Script>) -> Result<(), Bounced> {
        script.check(event.room.into())?;
        if self.guest.is_empty() {
            self.guest = format!("walk-in{}", event.room);
        }
        script.journal.note(format!("{} enters", self.guest));
        Ok(())
    }

    #[saga_event_handler(association_property = room)]
    fn rang(&mut self, event: &Rang, script: Inject<Script>) {
        script.journal.note(format!("{} hears {}", self.guest, event.call));
    }

    #[saga_event_handler(association_property = from, association_key = "room")]
    fn moved_out(&mut self, event: &Swapped, saga: &mut SagaContext, script: Inject<Script>) {
        saga.dissociate("room", event.from);
        script.journal.note(format!("{} moves out", self.guest));
    }

    #[saga_event_handler(init, association_property = to, association_key = "room")]
    fn moved_in(&mut self, _: &Swapped, script: Inject<Script>) {
        script.journal.note(format!("{} has company", self.guest));
    }

    #[saga_event_handler(association_property = booking, end, retry = 0)]
    fn left(&mut self, event: &Left, script: Inject<Script>) -> Result<(), Bounced> {
        script.check(-i64::from(event.booking))
    }

    #[saga_event_handler(association_property = booking, end)]
    fn fled(&mut self, _: &Fled, saga: &mut SagaContext) {
        saga.send(withdraw("a", CURSED));
        saga.send(deposit("a", 1));
    }

    #[deadline_handler(name = "late", end)]
    fn late(&mut self) {}
}

pub fn stays(backend: &Backend, script: &Script) -> Builder {
    brisk(backend.builder("bank")).scan("suite::saga::stays").provide(script.clone())
}

pub async fn store(app: &Dewdrop, events: impl dewdrop::IntoEvents) {
    app.append::<crate::bank::Account>("log", ExpectedRevision::Any, events).await.unwrap();
}
