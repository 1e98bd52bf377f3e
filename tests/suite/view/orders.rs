//! The view that most of these tests share.

use dewdrop::prelude::*;
use dewdrop::{Cursor, Find, Paged, Table};
use dewdrop_testkit::Gate;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

pub const MODULE: &str = "view::orders";

log!();

#[creation_event]
pub struct Placed {
    pub order_id: u32,
    pub customer_id: u32,
    pub total: i64,
    pub labels: Vec<String>,
}

#[event]
pub struct Raised {
    pub order_id: u32,
    pub amount: i64,
}

#[event]
pub struct Labelled {
    pub order_id: u32,
    pub label: String,
}

/// Its handler is a mistake.
#[event]
pub struct Renumbered {
    pub order_id: u32,
    pub to: u32,
}

#[event]
pub struct Named {
    pub customer_id: u32,
    pub name: String,
}

#[dewdrop_cache(stored)]
#[derive(Default, PartialEq)]
pub struct OrderRow {
    #[primary_cache_key]
    pub order_id: u32,
    #[foreign_cache_key]
    #[index(then = total)]
    pub customer_id: u32,
    #[index]
    pub total: i64,
    #[index(each, then = total)]
    pub labels: Vec<String>,
    pub customer_name: String,
    pub renames: u32,
}

#[dewdrop_cache]
impl OrderRow {
    #[event_handler]
    fn placed(&mut self, event: &Placed) {
        self.customer_id = event.customer_id;
        self.total += event.total;
        self.labels.clone_from(&event.labels);
    }

    #[event_handler]
    fn raised(&mut self, event: &Raised) {
        self.total = self.total.checked_add(event.amount).expect("the total overflows");
    }

    #[event_handler]
    fn labelled(&mut self, event: &Labelled) {
        self.labels.push(event.label.clone());
    }

    #[event_handler]
    fn renumbered(&mut self, event: &Renumbered) {
        self.order_id = event.to;
    }

    #[event_handler]
    fn named(&mut self, event: &Named) {
        self.customer_name.clone_from(&event.name);
        self.renames += 1;
    }
}

#[query(expose)]
pub struct GetOrder {
    pub id: u32,
}

#[query(expose)]
pub struct OrdersOf {
    pub customer_id: u32,
    pub cursor: Option<Cursor>,
    pub limit: usize,
}

#[query(expose)]
pub struct Total;

/// Sums twice, and waits at the gate in between.
pub struct TotalTwice(pub Gate);

pub struct GetMany(pub u32);

/// Runs any search, and gives a number.
pub struct Search(Box<dyn Fn(Find<OrderRow>) -> BoxFuture<'static, usize> + Send + Sync>);

impl Search {
    /// Gives the page's length.
    pub fn page(steps: impl Fn(Find<OrderRow>) -> Find<OrderRow> + Send + Sync + 'static) -> Self {
        Self(Box::new(move |rows| steps(rows).into_future().map(|page| page.items.len()).boxed()))
    }

    /// Counts the rows.
    pub fn count(steps: impl Fn(Find<OrderRow>) -> Find<OrderRow> + Send + Sync + 'static) -> Self {
        Self(Box::new(move |rows| steps(rows).count().map(|count| count as usize).boxed()))
    }
}

/// Counts the rows of a customer that have had each number of renames.
pub struct Renames(pub u32);

#[read_model]
#[stream(Placed)]
#[stream(Raised)]
#[stream(Labelled)]
#[stream(Named)]
#[stream(Renumbered)]
#[derive(Default)]
pub struct Orders {
    #[dewdrop_cache]
    rows: Table<u32, OrderRow>,
}

#[read_model]
impl Orders {
    #[query_handler]
    async fn one(&self, query: &GetOrder) -> Option<OrderRow> {
        self.rows.get(&query.id).await
    }

    #[query_handler]
    async fn of_customer(&self, query: &OrdersOf) -> Paged<OrderRow> {
        self.rows
            .find()
            .eq(OrderRow::CUSTOMER_ID, query.customer_id)
            .range(OrderRow::TOTAL, 1..)
            .order_by_desc(OrderRow::TOTAL)
            .after(query.cursor.clone())
            .limit(query.limit)
            .await
    }

    #[query_handler]
    async fn total(&self, _: &Total) -> i64 {
        self.rows.find().sum(OrderRow::TOTAL).await
    }

    #[query_handler]
    async fn total_twice(&self, query: &TotalTwice) -> [i64; 2] {
        let first = self.rows.find().sum(OrderRow::TOTAL).await;
        query.0.pass().await;
        [first, self.rows.find().sum(OrderRow::TOTAL).await]
    }

    #[query_handler]
    async fn many(&self, query: &GetMany) -> usize {
        self.rows.get_many(0..query.0).await.len()
    }

    #[query_handler]
    async fn search(&self, query: &Search) -> usize {
        (query.0)(self.rows.find()).await
    }

    #[query_handler]
    async fn renames(&self, query: &Renames) -> Vec<(u32, usize)> {
        let mut counts = std::collections::BTreeMap::new();
        let mut cursor = None;
        loop {
            let page =
                self.rows.find().eq(OrderRow::CUSTOMER_ID, query.0).after(cursor).limit(500).await;
            page.items.iter().for_each(|row| *counts.entry(row.renames).or_default() += 1);
            cursor = page.next;
            if cursor.is_none() {
                return counts.into_iter().collect();
            }
        }
    }
}

pub fn placed(order_id: u32, customer_id: u32, total: i64) -> Placed {
    Placed { order_id, customer_id, total, labels: Vec::new() }
}

pub fn raised(order_id: u32, amount: i64) -> Raised {
    Raised { order_id, amount }
}

pub fn named(customer_id: u32, name: &str) -> Named {
    Named { customer_id, name: name.to_owned() }
}
