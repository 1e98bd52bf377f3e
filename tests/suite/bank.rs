//! The domain that most tests share.

use std::collections::HashMap;
use std::fmt;

use dewdrop::prelude::*;

#[command]
pub struct Open {
    #[aggregate_id]
    pub account_id: String,
    #[validate(length(min = 1, message = "owner is required"))]
    pub owner: String,
}

#[command]
pub struct Deposit {
    #[aggregate_id]
    pub account_id: String,
    #[validate(range(min = 1))]
    pub amount: i64,
}

#[command]
pub struct Withdraw {
    #[aggregate_id]
    pub account_id: String,
    pub amount: i64,
}

#[command]
pub struct Close {
    #[aggregate_id]
    pub account_id: String,
}

#[creation_event]
pub struct Opened {
    #[aggregate_id]
    pub account_id: String,
    pub owner: String,
}

#[event]
pub struct Deposited {
    #[aggregate_id]
    pub account_id: String,
    pub amount: i64,
}

#[event]
pub struct Withdrawn {
    #[aggregate_id]
    pub account_id: String,
    pub amount: i64,
}

#[event]
pub struct Closed {
    #[aggregate_id]
    pub account_id: String,
}

#[derive(Debug, PartialEq)]
pub struct Overdrawn {
    pub short_by: i64,
}

impl fmt::Display for Overdrawn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "short by {}", self.short_by)
    }
}

/// Withdrawing this amount makes the event handler panic, after it has changed the balance.
pub const CURSED: i64 = 13;

#[aggregate]
#[derive(Default, Debug)]
pub struct Account {
    #[aggregate_id]
    pub account_id: String,
    pub balance: i64,
}

#[aggregate]
impl Account {
    #[command_handler(init)]
    fn open(&self, command: &Open) -> Opened {
        Opened { account_id: self.account_id.clone(), owner: command.owner.clone() }
    }

    #[command_handler]
    fn deposit(&self, command: &Deposit) -> Reply<i64, Deposited> {
        Reply::new(self.balance + command.amount, deposited(&self.account_id, command.amount))
    }

    #[command_handler]
    fn withdraw(&self, command: &Withdraw) -> Result<Option<Withdrawn>, Overdrawn> {
        match command.amount - self.balance {
            short_by @ 1.. => Err(Overdrawn { short_by }),
            _ => Ok((command.amount > 0).then(|| withdrawn(&self.account_id, command.amount))),
        }
    }

    #[event_handler]
    fn deposited(&mut self, event: &Deposited) {
        self.balance += event.amount;
    }

    #[event_handler]
    fn withdrawn(&mut self, event: &Withdrawn) {
        self.balance -= event.amount;
        assert_ne!(event.amount, CURSED, "unlucky");
    }

    #[event_handler(remove)]
    fn closed(&mut self, _: &Closed) {}
}

#[command_handler]
fn close(account: &Account, command: &Close) -> Events {
    let account_id = command.account_id.clone();
    Events::new()
        .with((account.balance > 0).then(|| withdrawn(&account_id, account.balance)))
        .with(Closed { account_id })
}

#[dewdrop_cache]
#[derive(Default)]
struct Entry {
    #[primary_cache_key]
    account_id: String,
    balance: i64,
}

#[dewdrop_cache]
impl Entry {
    #[event_handler]
    fn opened(&mut self, _: &Opened) {}

    #[event_handler]
    fn deposited(&mut self, event: &Deposited) {
        self.balance += event.amount;
    }

    #[event_handler]
    fn withdrawn(&mut self, event: &Withdrawn) {
        self.balance -= event.amount;
    }

    #[event_handler(remove)]
    fn closed(&mut self, _: &Closed) {}
}

pub struct Balance(pub String);

pub struct AllBalances;

#[read_model]
#[stream(Account)]
#[derive(Default)]
pub struct Balances {
    #[dewdrop_cache]
    entries: HashMap<String, Entry>,
}

#[read_model]
impl Balances {
    #[query_handler]
    fn balance(&self, query: &Balance) -> Option<i64> {
        self.entries.get(&query.0).map(|entry| entry.balance)
    }

    #[query_handler]
    fn all(&self, _: &AllBalances) -> HashMap<String, i64> {
        self.entries.values().map(|entry| (entry.account_id.clone(), entry.balance)).collect()
    }
}

pub fn open(id: &str) -> Open {
    Open { account_id: id.into(), owner: "Ada".into() }
}

pub fn deposit(id: &str, amount: i64) -> Deposit {
    Deposit { account_id: id.into(), amount }
}

pub fn withdraw(id: &str, amount: i64) -> Withdraw {
    Withdraw { account_id: id.into(), amount }
}

pub fn opened(id: &str) -> Opened {
    Opened { account_id: id.into(), owner: "Ada".into() }
}

pub fn deposited(id: &str, amount: i64) -> Deposited {
    Deposited { account_id: id.into(), amount }
}

pub fn withdrawn(id: &str, amount: i64) -> Withdrawn {
    Withdrawn { account_id: id.into(), amount }
}

pub async fn open_with(app: &Dewdrop, id: &str, amount: i64) -> Committed<i64> {
    app.execute_command(open(id)).await.unwrap();
    app.execute_command(deposit(id, amount)).await.unwrap()
}

/// An account's balance, according to the read model.
pub async fn balance(app: &Dewdrop, id: &str) -> Option<i64> {
    app.execute_query(Balance(id.into())).await.unwrap()
}

/// An account's balance, according to a replay of its events.
pub async fn stored_balance(app: &Dewdrop, id: &str) -> i64 {
    app.load::<Account>(id).await.unwrap().unwrap().balance
}
