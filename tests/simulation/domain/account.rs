//! Accounts. Their refusals depend on the balance, so a late copy of a command could be accepted.

use dewdrop::prelude::*;

use super::journal::Note;

pub const ACCOUNTS: u32 = 3;
pub const OPENING_BALANCE: i64 = 100;
/// A transfer may not take an account above this.
const CEILING: i64 = 150;

#[command]
pub struct Open {
    #[aggregate_id]
    pub account: u32,
}

#[command]
pub struct Deposit {
    #[aggregate_id]
    pub account: u32,
    pub op: usize,
    pub amount: i64,
}

#[command]
pub struct Withdraw {
    #[aggregate_id]
    pub account: u32,
    pub op: usize,
    pub amount: i64,
}

#[command]
pub struct Debit(#[aggregate_id] pub u32, pub usize, pub i64);
#[command]
pub struct Credit(#[aggregate_id] pub u32, pub usize, pub i64);
#[command]
pub struct Refund(#[aggregate_id] pub u32, pub usize, pub i64);

#[creation_event]
pub struct Opened {
    #[aggregate_id]
    pub account: u32,
}

/// Declares the events that change a balance, and applies them.
macro_rules! movements {
    ($($event:ident $handler:ident)*) => {
        $(
            #[event]
            pub struct $event {
                pub account: u32,
                pub op: usize,
                pub change: i64,
            }
        )*

        #[aggregate]
        impl Account {
            $(
                #[event_handler]
                fn $handler(&mut self, event: &$event) {
                    self.balance += event.change;
                }
            )*
        }
    };
}

movements! { Deposited deposited Withdrawn withdrawn Debited debited Credited credited Refunded refunded }

#[aggregate(snapshot_every = 5)]
#[derive(Default)]
pub struct Account {
    #[aggregate_id]
    account: u32,
    pub balance: i64,
}

#[aggregate]
impl Account {
    #[command_handler(init)]
    fn open(&self, _: &Open) -> Opened {
        Opened { account: self.account }
    }

    #[event_handler]
    fn opened(&mut self, _: &Opened) {
        self.balance = OPENING_BALANCE;
    }

    #[command_handler]
    fn deposit(&self, command: &Deposit, context: &CommandContext) -> Deposited {
        let &Deposit { account, op, amount } = command;
        context.send(Note::about(op));
        Deposited { account, op, change: amount }
    }

    #[command_handler]
    fn withdraw(
        &self,
        command: &Withdraw,
        context: &CommandContext,
    ) -> Result<Withdrawn, &'static str> {
        let &Withdraw { account, op, amount } = command;
        // Before the refusal, which has to take it back.
        context.send(Note::about(op));
        self.covers(amount).map(|()| Withdrawn { account, op, change: -amount })
    }

    #[command_handler]
    fn debit(&self, command: &Debit) -> Result<Debited, &'static str> {
        let &Debit(account, op, amount) = command;
        self.covers(amount).map(|()| Debited { account, op, change: -amount })
    }

    #[command_handler]
    fn credit(&self, command: &Credit) -> Result<Credited, &'static str> {
        let &Credit(account, op, amount) = command;
        if self.balance + amount > CEILING {
            return Err("above the ceiling");
        }
        Ok(Credited { account, op, change: amount })
    }

    #[command_handler]
    fn refund(&self, command: &Refund) -> Refunded {
        let &Refund(account, op, amount) = command;
        Refunded { account, op, change: amount }
    }

    fn covers(&self, amount: i64) -> Result<(), &'static str> {
        if amount > self.balance { Err("insufficient funds") } else { Ok(()) }
    }
}
