//! What the bank can be asked: accounts joined with their owners in a stored view, and totals in
//! memory.

use std::fmt;

use dewdrop::prelude::*;
use dewdrop::{Cursor, Paged, Table};

use crate::accounts::{Account, AccountOpened, FundsAdded, FundsWithdrawn};
use crate::users::{User, UserRenamed, UserSignedUp};

#[dewdrop_cache(stored)]
#[derive(Default, PartialEq)]
pub struct AccountDetails {
    #[primary_cache_key]
    pub account_id: Uuid,
    #[foreign_cache_key]
    #[index(then = name)]
    pub user_id: Uuid,
    pub name: String,
    pub owner: String,
    pub balance: i64,
}

#[dewdrop_cache]
impl AccountDetails {
    #[event_handler]
    fn opened(&mut self, event: &AccountOpened) {
        self.user_id = event.user_id;
        self.name.clone_from(&event.name);
    }

    #[event_handler]
    fn added(&mut self, event: &FundsAdded) {
        self.balance += event.amount;
    }

    #[event_handler]
    fn withdrawn(&mut self, event: &FundsWithdrawn) {
        self.balance -= event.amount;
    }

    #[event_handler]
    fn owner_signed_up(&mut self, event: &UserSignedUp) {
        self.owner.clone_from(&event.name);
    }

    #[event_handler]
    fn owner_renamed(&mut self, event: &UserRenamed) {
        self.owner.clone_from(&event.name);
    }
}

#[dewdrop_cache]
#[derive(Default, Clone, Debug, PartialEq, serde::Serialize)]
pub struct Totals {
    pub accounts: u64,
    pub money: i64,
}

#[dewdrop_cache]
impl Totals {
    #[event_handler]
    fn opened(&mut self, _: &AccountOpened) {
        self.accounts += 1;
    }

    #[event_handler]
    fn added(&mut self, event: &FundsAdded) {
        self.money += event.amount;
    }

    #[event_handler]
    fn withdrawn(&mut self, event: &FundsWithdrawn) {
        self.money -= event.amount;
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} accounts holding {}", self.accounts, self.money)
    }
}

#[query(expose)]
pub struct GetAccount {
    pub account_id: Uuid,
}

/// One user's accounts by name, a page at a time.
#[query(expose)]
pub struct ListAccounts {
    pub user_id: Uuid,
    pub after: Option<Cursor>,
    pub limit: usize,
}

#[query(expose)]
pub struct GetTotals;

#[read_model(name = "accounts")]
#[stream(Account)]
#[stream(User)]
#[derive(Default)]
pub struct Accounts {
    #[dewdrop_cache]
    rows: Table<Uuid, AccountDetails>,
}

#[read_model]
impl Accounts {
    #[query_handler]
    async fn account(&self, query: &GetAccount) -> Option<AccountDetails> {
        self.rows.get(&query.account_id).await
    }

    #[query_handler]
    async fn of_user(&self, query: &ListAccounts) -> Paged<AccountDetails> {
        self.rows
            .find()
            .eq(AccountDetails::USER_ID, query.user_id)
            .order_by(AccountDetails::NAME)
            .after(query.after.clone())
            .limit(query.limit)
            .await
    }
}

#[read_model]
#[stream(Account)]
#[derive(Default)]
pub struct Bank {
    #[dewdrop_cache]
    totals: Totals,
}

#[read_model]
impl Bank {
    #[query_handler]
    fn totals(&self, _: &GetTotals) -> Totals {
        self.totals.clone()
    }
}
