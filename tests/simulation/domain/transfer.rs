//! A transfer: it debits, waits for an approval until a deadline, and then credits or refunds.

use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;

use super::account::{Credit, Credited, Debit, Debited, Refund};

/// From the debit on.
pub const TIMEOUT: Duration = Duration::from_secs(4);

#[command]
pub struct Request {
    #[aggregate_id]
    pub op: usize,
    pub from: u32,
    pub to: u32,
    pub amount: i64,
    pub approve_after: Option<Duration>,
}

#[command]
pub struct Approve {
    #[aggregate_id]
    op: usize,
}

#[event]
pub struct Requested {
    op: usize,
    from: u32,
    to: u32,
    amount: i64,
    approve_at: Option<SystemTime>,
}

#[event]
pub struct Approved {
    op: usize,
    /// The same number under another name, so that the saga is found through its index.
    ticket: usize,
}

#[event]
pub struct Ended {
    op: usize,
    how: String,
}

#[aggregate]
#[derive(Default)]
pub struct Application {
    #[aggregate_id]
    op: usize,
}

#[aggregate]
impl Application {
    #[command_handler]
    fn request(&self, command: &Request, context: &CommandContext) -> Requested {
        let &Request { op, from, to, amount, approve_after } = command;
        let approve_at = approve_after.map(|delay| context.timestamp() + delay);
        if let Some(time) = approve_at {
            context.schedule_command(time, Approve { op });
        }
        Requested { op, from, to, amount, approve_at }
    }

    #[command_handler]
    fn approve(&self, _: &Approve) -> Approved {
        Approved { op: self.op, ticket: self.op }
    }
}

#[saga(start = Beginning)]
#[derive(Default)]
pub struct Transfer {
    op: usize,
    from: u32,
    to: u32,
    amount: i64,
    is_debited: bool,
    is_approved: bool,
}

#[saga]
impl Transfer {
    #[saga_event_handler(init, association_property = op)]
    fn requested(&mut self, event: &Requested, saga: &mut SagaContext) {
        let &Requested { op, from, to, amount, .. } = event;
        *self = Self { op, from, to, amount, ..Self::default() };
        saga.associate("ticket", op);
        saga.send(Debit(from, op, amount));
    }

    #[saga_event_handler(association_property = op)]
    fn debited(&mut self, _: &Debited, saga: &mut SagaContext) {
        self.is_debited = true;
        saga.schedule_deadline("timeout", TIMEOUT);
        self.credit_if_ready(saga);
    }

    #[saga_event_handler(association_property = ticket)]
    fn approved(&mut self, _: &Approved, saga: &mut SagaContext) {
        self.is_approved = true;
        self.credit_if_ready(saga);
    }

    #[saga_event_handler(association_property = op, end)]
    fn credited(&mut self, _: &Credited, saga: &mut SagaContext) {
        self.finish("credited", saga);
    }

    #[rejection_handler(end)]
    fn not_debited(&mut self, _: &Debit, saga: &mut SagaContext) {
        self.finish("not debited", saga);
    }

    #[rejection_handler(end)]
    fn not_credited(&mut self, _: &Credit, saga: &mut SagaContext) {
        saga.send(Refund(self.from, self.op, self.amount));
        self.finish("not credited", saga);
    }

    #[deadline_handler(name = "timeout", end)]
    fn timed_out(&mut self, saga: &mut SagaContext) {
        saga.send(Refund(self.from, self.op, self.amount));
        self.finish("timed out", saga);
    }

    fn credit_if_ready(&self, saga: &mut SagaContext) {
        if self.is_debited && self.is_approved {
            saga.cancel_deadline("timeout");
            saga.send(Credit(self.to, self.op, self.amount));
        }
    }

    fn finish(&self, how: &str, saga: &SagaContext) {
        saga.publish(Ended { op: self.op, how: how.into() });
    }
}
