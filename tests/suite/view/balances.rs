//! A view of the bank's deposits, for the tests that kill a node or a server.

use std::collections::HashMap;
use std::time::Duration;

use dewdrop::Table;
use dewdrop::prelude::*;

use crate::bank::{Account, Deposited, Opened};
use crate::support::process::URL_VARIABLE;

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Balance {
    #[primary_cache_key]
    account_id: String,
    amount: i64,
}

#[dewdrop_cache]
impl Balance {
    #[event_handler]
    fn opened(&mut self, _: &Opened) {}

    #[event_handler]
    fn deposited(&mut self, event: &Deposited, context: &EventContext) {
        // A slow build has many commits, so that a kill can come between two.
        if context.is_replay() && std::env::var_os(URL_VARIABLE).is_some() {
            std::thread::sleep(Duration::from_micros(100));
        }
        self.amount += event.amount;
    }
}

pub struct All;

#[read_model]
#[stream(Account)]
#[derive(Default)]
struct Stored {
    #[dewdrop_cache]
    rows: Table<String, Balance>,
}

#[read_model]
impl Stored {
    #[query_handler]
    async fn all(&self, _: &All) -> HashMap<String, i64> {
        let rows = self.rows.find().limit(1000).await.items;
        rows.into_iter().map(|row| (row.account_id, row.amount)).collect()
    }
}
