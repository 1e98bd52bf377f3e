//! Accounts, which are never overdrawn.

use std::fmt;

use dewdrop::prelude::*;

#[command(expose)]
pub struct OpenAccount {
    #[aggregate_id]
    pub account_id: Uuid,
    pub user_id: Uuid,
    #[validate(length(min = 1, message = "is required"))]
    pub name: String,
}

#[command(expose)]
pub struct Deposit {
    #[aggregate_id]
    pub account_id: Uuid,
    #[validate(range(min = 1, max = 1_000_000, message = "must be from 1 to 1,000,000"))]
    pub amount: i64,
}

#[command(expose)]
pub struct Withdraw {
    #[aggregate_id]
    pub account_id: Uuid,
    #[validate(range(min = 1, message = "must be positive"))]
    pub amount: i64,
}

#[creation_event(expose)]
pub struct AccountOpened {
    #[aggregate_id]
    pub account_id: Uuid,
    pub user_id: Uuid,
    pub name: String,
}

#[event(expose)]
pub struct FundsAdded {
    #[aggregate_id]
    pub account_id: Uuid,
    pub amount: i64,
}

#[event(expose)]
pub struct FundsWithdrawn {
    #[aggregate_id]
    pub account_id: Uuid,
    pub amount: i64,
}

#[derive(Debug, PartialEq)]
pub struct Overdrawn {
    pub short_by: i64,
}

impl fmt::Display for Overdrawn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the account is {} short", self.short_by)
    }
}

/// `Serialize` lets the console show its state.
#[aggregate]
#[derive(Default, serde::Serialize)]
pub struct Account {
    #[aggregate_id]
    account_id: Uuid,
    balance: i64,
}

#[aggregate]
impl Account {
    #[command_handler(init)]
    fn open(&self, command: &OpenAccount) -> AccountOpened {
        let OpenAccount { account_id, user_id, name } = command.clone();
        AccountOpened { account_id, user_id, name }
    }

    #[command_handler]
    fn deposit(&self, command: &Deposit) -> FundsAdded {
        FundsAdded { account_id: self.account_id, amount: command.amount }
    }

    #[command_handler]
    pub fn withdraw(&self, command: &Withdraw) -> Result<FundsWithdrawn, Overdrawn> {
        if command.amount > self.balance {
            return Err(Overdrawn { short_by: command.amount - self.balance });
        }
        Ok(FundsWithdrawn { account_id: self.account_id, amount: command.amount })
    }

    #[event_handler]
    fn added(&mut self, event: &FundsAdded) {
        self.balance += event.amount;
    }

    #[event_handler]
    fn withdrawn(&mut self, event: &FundsWithdrawn) {
        self.balance -= event.amount;
    }
}
