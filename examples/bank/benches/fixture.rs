//! Times a given-when-then round: `cargo bench -p bank --profile dev`.

#![allow(dead_code, reason = "it uses only a part of the bank")]

#[path = "../src/accounts.rs"]
mod accounts;
#[path = "../src/users.rs"]
mod users;
#[path = "../src/views.rs"]
mod views;

use std::time::Instant;

use dewdrop::Uuid;
use dewdrop_testkit::Fixture;

use crate::accounts::{AccountOpened, FundsAdded, FundsWithdrawn, Withdraw};

fn main() {
    let (account_id, user_id) = (Uuid::new_v4(), Uuid::new_v4());
    let round = |_| {
        let started = Instant::now();
        Fixture::new()
            .given(AccountOpened { account_id, user_id, name: "Checking".into() })
            .given(FundsAdded { account_id, amount: 100 })
            .when(Withdraw { account_id, amount: 30 })
            .then_events(FundsWithdrawn { account_id, amount: 30 });
        started.elapsed()
    };
    let mut times: Vec<_> = (0..2000).map(round).collect();
    times.sort();
    println!("a round takes {:?} (median of {})", times[times.len() / 2], times.len());
}
