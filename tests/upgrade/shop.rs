//! Payments, each of which a saga rewards and a follow-up books.

use std::time::Duration;

use dewdrop::prelude::*;

#[command]
pub struct Pay(#[aggregate_id] pub String, pub u32);
#[command]
struct Reward(#[aggregate_id] String, u32);
#[command]
struct Book(#[aggregate_id] String);

#[event]
pub struct Paid {
    pub customer: String,
    payment: u32,
}

#[event]
struct Rewarded {
    payment: u32,
}

#[event]
struct Booked;

#[aggregate(snapshot_every = 20)]
#[derive(Default)]
pub struct Customer {
    #[aggregate_id]
    id: String,
    /// Payments, rewards and bookings.
    pub counts: [u32; 3],
}

#[aggregate]
impl Customer {
    #[command_handler]
    fn pay(&self, Pay(customer, payment): &Pay, context: &CommandContext) -> Paid {
        context.send(Book(customer.clone()));
        Paid { customer: customer.clone(), payment: *payment }
    }

    #[command_handler]
    fn reward(&self, Reward(_, payment): &Reward) -> Rewarded {
        Rewarded { payment: *payment }
    }

    #[command_handler]
    fn book(&self, _: &Book) -> Booked {
        Booked
    }

    #[event_handler]
    fn paid(&mut self, _: &Paid) {
        self.counts[0] += 1;
    }

    #[event_handler]
    fn rewarded(&mut self, _: &Rewarded) {
        self.counts[1] += 1;
    }

    #[event_handler]
    fn booked(&mut self, _: &Booked) {
        self.counts[2] += 1;
    }
}

#[saga(segments = 4)]
#[derive(Default)]
struct Loyalty {
    payment: u32,
}

#[saga]
impl Loyalty {
    #[saga_event_handler(init, association_property = payment)]
    fn paid(&mut self, event: &Paid, saga: &mut SagaContext) {
        self.payment = event.payment;
        saga.schedule_deadline("forget", Duration::from_secs(3600));
        saga.send(Reward(event.customer.clone(), event.payment));
    }

    #[saga_event_handler(association_property = payment, end)]
    fn rewarded(&mut self, _: &Rewarded) {}

    #[deadline_handler(name = "forget", end)]
    fn forget(&mut self) {}
}
