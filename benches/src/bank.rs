//! The Dewdrop program under measurement.

pub mod accounts {
    use dewdrop::prelude::*;

    use crate::measure::REFERENCE;

    #[command]
    pub struct Open {
        #[aggregate_id]
        pub account_id: Uuid,
        /// How many deposits of 1 are stored with the opening.
        pub deposits: usize,
    }

    #[command(expose)]
    pub struct Deposit {
        #[aggregate_id]
        pub account_id: Uuid,
        pub amount: i64,
    }

    #[creation_event]
    pub struct Opened {
        #[aggregate_id]
        pub account_id: Uuid,
        pub amount: i64,
        pub reference: String,
    }

    #[event]
    pub struct Deposited {
        #[aggregate_id]
        pub account_id: Uuid,
        pub amount: i64,
        pub reference: String,
    }

    impl Deposited {
        pub fn new(account_id: Uuid, amount: i64) -> Self {
            Self { account_id, amount, reference: REFERENCE.to_owned() }
        }
    }

    #[aggregate]
    #[derive(Default)]
    pub struct Account {
        #[aggregate_id]
        account_id: Uuid,
        pub balance: i64,
    }

    #[aggregate]
    impl Account {
        #[command_handler(init)]
        fn open(&self, command: &Open) -> (Opened, Vec<Deposited>) {
            let opened =
                Opened { account_id: self.account_id, amount: 0, reference: REFERENCE.to_owned() };
            (opened, (0..command.deposits).map(|_| Deposited::new(self.account_id, 1)).collect())
        }

        #[command_handler]
        fn deposit(&self, command: &Deposit) -> Deposited {
            Deposited::new(self.account_id, command.amount)
        }

        #[event_handler]
        fn deposited(&mut self, event: &Deposited) {
            self.balance += event.amount;
        }
    }
}

pub mod balances {
    use std::collections::HashMap;

    use dewdrop::prelude::*;

    use super::accounts::{Account, Deposited, Opened};

    #[dewdrop_cache]
    #[derive(Default)]
    struct Entry {
        #[primary_cache_key]
        account_id: Uuid,
        balance: i64,
    }

    #[dewdrop_cache]
    impl Entry {
        #[event_handler]
        fn opened(&mut self, event: &Opened) {
            self.balance = event.amount;
        }

        #[event_handler]
        fn deposited(&mut self, event: &Deposited) {
            self.balance += event.amount;
        }
    }

    pub struct Balance(pub Uuid);
    pub struct Total;

    #[read_model]
    #[stream(Account)]
    #[derive(Default)]
    struct Balances {
        #[dewdrop_cache]
        entries: HashMap<Uuid, Entry>,
    }

    #[read_model]
    impl Balances {
        #[query_handler]
        fn balance(&self, query: &Balance) -> Option<i64> {
            self.entries.get(&query.0).map(|entry| entry.balance)
        }

        #[query_handler]
        fn total(&self, _: &Total) -> i64 {
            self.entries.values().map(|entry| entry.balance).sum()
        }
    }
}

/// Notes when each deposit reaches it.
pub mod arrivals {
    use std::time::Instant;

    use dewdrop::prelude::*;

    use super::accounts::{Account, Deposited};

    pub struct Arrived;

    #[read_model]
    #[stream(Account)]
    #[derive(Default)]
    struct Arrivals(Vec<(Position, Instant)>);

    #[read_model]
    impl Arrivals {
        #[event_handler]
        fn deposited(&mut self, _: &Deposited, context: &EventContext) {
            self.0.push((context.position(), Instant::now()));
        }

        #[query_handler]
        fn arrived(&self, _: &Arrived) -> Vec<(Position, Instant)> {
            self.0.clone()
        }
    }
}

pub mod ledgers {
    use dewdrop::prelude::*;

    use super::accounts::Deposited;

    #[command]
    pub struct Book(#[aggregate_id] pub Uuid, pub usize);

    #[aggregate(snapshot_every = 100)]
    #[derive(Default)]
    pub struct Ledger(#[aggregate_id] Uuid, pub i64);

    #[aggregate]
    impl Ledger {
        #[command_handler]
        fn book(&self, command: &Book) -> Vec<Deposited> {
            vec![Deposited::new(self.0, 1); command.1]
        }

        #[event_handler]
        fn deposited(&mut self, event: &Deposited) {
            self.1 += event.amount;
        }
    }
}
