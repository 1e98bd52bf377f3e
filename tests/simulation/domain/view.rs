//! A read model that each node keeps in memory.

use std::collections::{BTreeMap, BTreeSet};

use dewdrop::prelude::*;

use super::account::{
    Account, Credited, Debited, Deposited, OPENING_BALANCE, Opened, Refunded, Withdrawn,
};

pub struct AllBalances;

/// Whether the view has this deposit or withdrawal.
pub struct Recorded(pub usize);

#[read_model]
#[stream(Account)]
#[derive(Default)]
pub struct Balances {
    balances: BTreeMap<u32, i64>,
    ops: BTreeSet<usize>,
}

#[read_model]
impl Balances {
    #[event_handler]
    fn opened(&mut self, event: &Opened) {
        self.add(event.account, OPENING_BALANCE);
    }

    #[event_handler]
    fn deposited(&mut self, event: &Deposited) {
        self.ops.insert(event.op);
        self.add(event.account, event.change);
    }

    #[event_handler]
    fn withdrawn(&mut self, event: &Withdrawn) {
        self.ops.insert(event.op);
        self.add(event.account, event.change);
    }

    #[event_handler]
    fn debited(&mut self, event: &Debited) {
        self.add(event.account, event.change);
    }

    #[event_handler]
    fn credited(&mut self, event: &Credited) {
        self.add(event.account, event.change);
    }

    #[event_handler]
    fn refunded(&mut self, event: &Refunded) {
        self.add(event.account, event.change);
    }

    #[query_handler]
    fn all(&self, _: &AllBalances) -> BTreeMap<u32, i64> {
        self.balances.clone()
    }

    #[query_handler]
    fn seen(&self, query: &Recorded) -> bool {
        self.ops.contains(&query.0)
    }

    fn add(&mut self, account: u32, change: i64) {
        *self.balances.entry(account).or_default() += change;
    }
}
