//! Which entries an event reaches, with the same expected values for a map and for a table.

use std::collections::BTreeMap;

use dewdrop::Table;
use dewdrop::prelude::*;

use crate::support::{self, assert_mentions, scan};

mod entries {
    use super::*;

    log!();

    #[creation_event]
    pub struct Opened {
        pub account_id: u8,
    }

    #[event]
    pub struct Closed {
        pub account_id: u8,
    }

    /// The model's own handler removes the entry.
    #[event]
    pub struct Expired {
        pub account_id: u8,
    }

    #[event]
    pub struct Moved {
        pub from: u8,
        pub to: Vec<u8>,
        pub amount: i64,
    }

    #[creation_event]
    pub struct Liked {
        pub article: u8,
        pub user: u8,
    }

    #[event]
    pub struct Unliked {
        pub article: u8,
        pub user: u8,
    }

    #[event]
    pub struct Left {
        pub user: Vec<Option<u8>>,
    }

    /// It has both parts of the key, though its user is whoever hid the article. It creates no like.
    #[creation_event]
    pub struct Hidden {
        pub article: u8,
        pub user: u8,
    }

    #[creation_event]
    pub struct Imported {
        pub page: u8,
        pub fan: u8,
    }

    #[dewdrop_cache(stored)]
    #[derive(Default)]
    pub struct Balance {
        #[primary_cache_key]
        account_id: u8,
        amount: i64,
    }

    #[dewdrop_cache]
    impl Balance {
        #[event_handler]
        fn opened(&mut self, _: &Opened) {}

        #[event_handler(remove)]
        fn closed(&mut self, _: &Closed) {}

        #[event_handler(by = from, key = account_id)]
        fn debit(&mut self, event: &Moved) {
            self.amount -= event.amount;
        }

        #[event_handler(by = to)]
        fn credit(&mut self, event: &Moved) {
            self.amount += event.amount;
        }
    }

    #[dewdrop_cache(stored)]
    #[derive(Default)]
    pub struct Like {
        #[primary_cache_key]
        #[foreign_cache_key]
        article: u8,
        #[primary_cache_key]
        #[foreign_cache_key]
        user: Option<u8>,
    }

    #[dewdrop_cache]
    impl Like {
        #[event_handler]
        fn liked(&mut self, _: &Liked) {}

        #[event_handler(by = page, key = article, by = fan, key = user)]
        fn imported(&mut self, _: &Imported) {}

        #[event_handler(remove)]
        fn unliked(&mut self, _: &Unliked) {}

        #[event_handler(remove)]
        fn left(&mut self, _: &Left) {}

        #[event_handler(remove, key = article)]
        fn hidden(&mut self, _: &Hidden) {}
    }

    pub type Entries = (Vec<(u8, i64)>, Vec<(u8, u8)>);

    fn entries(balances: Vec<Balance>, likes: Vec<Like>) -> Entries {
        let balances = balances.iter().map(|one| (one.account_id, one.amount));
        (balances.collect(), likes.iter().map(|one| (one.article, one.user.unwrap())).collect())
    }

    pub struct FromMap;
    pub struct FromTable;

    macro_rules! model {
        ($name:ident, $cache:ident) => {
            #[read_model]
            #[stream(Opened)]
            #[stream(Closed)]
            #[stream(Expired)]
            #[stream(Moved)]
            #[stream(Liked)]
            #[stream(Unliked)]
            #[stream(Left)]
            #[stream(Hidden)]
            #[stream(Imported)]
            #[derive(Default)]
            struct $name {
                #[dewdrop_cache]
                balances: $cache<u8, Balance>,
                #[dewdrop_cache]
                likes: $cache<(u8, Option<u8>), Like>,
            }
        };
    }

    model!(InMap, BTreeMap);
    model!(InTable, Table);

    #[read_model]
    impl InMap {
        #[event_handler]
        fn expired(&mut self, event: &Expired) {
            self.balances.remove(&event.account_id);
        }

        #[query_handler]
        fn all(&self, _: &FromMap) -> Entries {
            entries(
                self.balances.values().cloned().collect(),
                self.likes.values().cloned().collect(),
            )
        }
    }

    #[read_model]
    impl InTable {
        #[event_handler]
        async fn expired(&mut self, event: &Expired) {
            self.balances.remove(&event.account_id).await;
        }

        #[query_handler]
        async fn all(&self, _: &FromTable) -> Entries {
            entries(self.balances.find().await.items, self.likes.find().await.items)
        }
    }
}

use self::entries::*;

async fn after(events: impl dewdrop::IntoEvents) -> Entries {
    let log = support::Log::capture();
    let app = scan("view::routes::entries").start().await.unwrap();
    assert!(!log.text().contains("WARN"), "{}", log.text());
    store(&app, events).await;
    let entries = app.execute_query(FromMap).await.unwrap();
    assert_eq!(app.execute_query(FromTable).await.unwrap(), entries);
    entries
}

fn opened(account_id: u8) -> Opened {
    Opened { account_id }
}

fn moved(from: u8, to: &[u8], amount: i64) -> Moved {
    Moved { from, to: to.to_vec(), amount }
}

#[tokio::test]
async fn each_handler_routes_by_itself_and_a_list_reaches_each_item_once() {
    let events = (opened(1), opened(2), moved(1, &[2, 3, 2], 5), moved(2, &[2], 100), opened(3));
    assert_eq!(after(events).await.0, [(1, -5), (2, 5), (3, 5)]);
}

#[tokio::test]
async fn events_between_a_removal_and_a_new_entry_do_not_touch_it() {
    let closed = || Closed { account_id: 1 };
    let events = (opened(1), closed(), moved(1, &[], 5), closed(), opened(1), moved(1, &[], 2));
    assert_eq!(after(events).await.0, [(1, -2)]);
    let events = (opened(1), Expired { account_id: 1 }, moved(1, &[], 5), opened(1));
    assert_eq!(after(events).await.0, [(1, 0)]);
    // Removing a key that has had no entry changes nothing, so events still wait for it.
    assert_eq!(after((Expired { account_id: 1 }, moved(1, &[], 5), opened(1))).await.0, [(1, -5)]);
}

#[tokio::test]
async fn an_event_with_a_part_of_the_primary_key_goes_by_that_foreign_key() {
    let likes = || [(1, 1), (1, 2), (2, 1), (2, 2)].map(|(article, user)| Liked { article, user });
    assert_eq!(after((likes(), Unliked { article: 1, user: 2 })).await.1, [(1, 1), (2, 1), (2, 2)]);
    assert_eq!(after((likes(), Left { user: vec![None, Some(1)] })).await.1, [(1, 2), (2, 2)]);
    assert_eq!(after((likes(), Hidden { article: 2, user: 1 })).await.1, [(1, 1), (1, 2)]);
    assert_eq!(after(Imported { page: 7, fan: 8 }).await.1, [(7, 8)]);
}

mod doubtful {
    use super::*;

    macro_rules! events {
        ($($kind:ident $event:ident { $($field:ident),* })*) => {$(
            #[$kind]
            struct $event {
                #[aggregate_id]
                id: u8,
                $($field: u8,)*
            }
        )*};
    }

    events! {
        creation_event Placed { customer_id }
        creation_event Registered {}
        event Paid { customer_id }
        event Moved { from, to }
    }

    #[dewdrop_cache]
    #[derive(Default)]
    struct ById {
        #[primary_cache_key]
        id: u8,
        #[foreign_cache_key]
        customer_id: u8,
    }

    #[dewdrop_cache]
    impl ById {
        #[event_handler]
        fn placed(&mut self, _: &Placed) {}

        #[event_handler]
        fn registered(&mut self, _: &Registered) {}
    }

    #[dewdrop_cache]
    #[derive(Default)]
    struct ByOrder {
        #[primary_cache_key(alternate = "from", alternate = "to")]
        order_id: u8,
        #[foreign_cache_key]
        customer_id: u8,
    }

    #[dewdrop_cache]
    impl ByOrder {
        #[event_handler(by = id)]
        fn placed(&mut self, _: &Placed) {}

        #[event_handler(by = id, key = customer_id)]
        fn registered(&mut self, _: &Registered) {}

        #[event_handler]
        fn paid(&mut self, _: &Paid) {}

        #[event_handler]
        fn moved(&mut self, _: &Moved) {}
    }

    #[read_model]
    #[stream(name = "Order")]
    #[derive(Default)]
    struct Orders {
        #[dewdrop_cache]
        by_id: BTreeMap<u8, ById>,
        #[dewdrop_cache]
        by_order: BTreeMap<u8, ByOrder>,
    }
}

#[tokio::test]
async fn a_doubtful_route_is_warned_of_with_its_remedy() {
    let log = support::Log::capture();
    scan("view::routes::doubtful").start().await.unwrap();
    let text = log.text();
    let warnings: Vec<_> = text.lines().filter(|line| line.contains("WARN")).collect();
    assert_eq!(warnings.len(), 3, "{text}");
    assert_mentions(warnings[0], &["ById::registered", "`Placed`", "by = id, key = customer_id"]);
    assert_mentions(warnings[1], &["`Paid`", "every entry", "by = id, key = order_id"]);
    assert_mentions(warnings[2], &["`Moved`", "two fields", "by = to, key = order_id"]);
}
