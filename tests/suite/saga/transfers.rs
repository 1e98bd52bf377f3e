//! A transfer between two accounts, which ends credited or refunded.

use std::time::Duration;

use dewdrop::prelude::*;

use crate::bank::{Account, Deposited, Withdrawn, deposited, withdrawn};

#[event]
pub struct Requested {
    #[aggregate_id]
    pub transfer: u32,
    pub from: String,
    pub to: String,
    pub amount: i64,
}

#[command]
pub struct Debit(#[aggregate_id] pub String, pub u32, pub i64);
#[command]
pub struct Credit(#[aggregate_id] pub String, pub u32, pub i64);
#[command]
pub struct Refund(#[aggregate_id] pub String, pub u32, pub i64);

#[event]
pub struct Debited {
    pub transfer: u32,
}

#[event]
pub struct Credited {
    pub transfer: u32,
}

#[event]
pub struct Ended {
    pub transfer: u32,
    pub how: String,
}

#[command_handler]
fn debit(
    account: &Account,
    Debit(id, transfer, amount): &Debit,
) -> Result<(Withdrawn, Debited), &'static str> {
    if *amount > account.balance {
        return Err("insufficient funds");
    }
    Ok((withdrawn(id, *amount), Debited { transfer: *transfer }))
}

#[command_handler]
fn credit(_: &Account, Credit(id, transfer, amount): &Credit) -> (Deposited, Credited) {
    (deposited(id, *amount), Credited { transfer: *transfer })
}

#[command_handler]
fn refund(_: &Account, Refund(id, _, amount): &Refund) -> Deposited {
    deposited(id, *amount)
}

#[saga]
#[derive(Default)]
pub struct Transfer {
    pub id: u32,
    pub from: String,
    pub to: String,
    pub amount: i64,
}

#[saga]
impl Transfer {
    #[saga_event_handler(init, association_property = transfer)]
    fn requested(&mut self, event: &Requested, saga: &mut SagaContext) {
        let Requested { transfer: id, from, to, amount } = event.clone();
        saga.send(Debit(from.clone(), id, amount));
        saga.schedule_deadline("timeout", Duration::from_secs(600));
        *self = Self { id, from, to, amount };
    }

    #[saga_event_handler(association_property = transfer)]
    async fn debited(&mut self, _: &Debited, saga: &mut SagaContext) {
        saga.send(Credit(self.to.clone(), self.id, self.amount));
    }

    #[saga_event_handler(association_property = transfer, end)]
    fn credited(&mut self, _: &Credited, saga: &mut SagaContext) {
        self.finish("credited", saga);
    }

    #[rejection_handler(end)]
    fn not_debited(&mut self, _: &Debit, why: &Rejection, saga: &mut SagaContext) {
        self.finish(why.message(), saga);
    }

    #[rejection_handler]
    fn not_credited(&mut self, _: &Credit, why: &Rejection, saga: &mut SagaContext) {
        saga.send(Refund(self.from.clone(), self.id, self.amount));
        self.finish(&format!("{:?}", why.kind()), saga);
        saga.end();
    }

    #[deadline_handler(name = "timeout", end)]
    fn timed_out(&mut self, saga: &mut SagaContext) {
        self.finish("timed out", saga);
    }

    fn finish(&self, how: &str, saga: &SagaContext) {
        saga.publish(Ended { transfer: self.id, how: how.into() });
    }
}

pub fn requested(transfer: u32, from: &str, to: &str, amount: i64) -> Requested {
    Requested { transfer, from: from.into(), to: to.into(), amount }
}

pub fn ended(transfer: u32, how: &str) -> Ended {
    Ended { transfer, how: how.into() }
}
