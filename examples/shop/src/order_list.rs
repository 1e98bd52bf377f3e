//! Each customer's orders, newest first.

use chrono::{DateTime, Utc};
use dewdrop::prelude::*;
use dewdrop::{Cursor, Paged, Table};
use rust_decimal::Decimal;

use crate::ids::{CustomerId, OrderId};
use crate::orders::{Order, OrderCancelled, OrderPaid, OrderPlaced, Status};

/// An order as a list shows it.
#[dewdrop_cache(stored)]
#[derive(Default)]
pub struct OrderRow {
    #[primary_cache_key]
    pub order_id: OrderId,
    #[index(then = placed_at)]
    pub customer_id: CustomerId,
    pub placed_at: DateTime<Utc>,
    pub total: Decimal,
    pub status: Status,
}

#[dewdrop_cache]
impl OrderRow {
    #[event_handler]
    fn placed(&mut self, event: &OrderPlaced) {
        self.customer_id = event.customer_id;
        self.placed_at = event.placed_at;
        self.total = event.total;
    }

    #[event_handler]
    fn paid(&mut self, _: &OrderPaid) {
        self.status = Status::Paid;
    }

    #[event_handler]
    fn cancelled(&mut self, _: &OrderCancelled) {
        self.status = Status::Cancelled;
    }
}

/// Asks for one order.
#[query]
pub struct GetOrder {
    pub order_id: OrderId,
}

/// Asks for one page of a customer's orders.
#[query]
pub struct ListOrders {
    pub customer_id: CustomerId,
    /// The `next` of the page before, or `None` for the first page.
    pub after: Option<Cursor>,
    #[validate(range(min = 1, max = 100))]
    pub limit: usize,
}

/// The stored view that answers both queries.
#[read_model]
#[stream(Order)]
#[derive(Default)]
pub struct OrderList {
    #[dewdrop_cache]
    rows: Table<OrderId, OrderRow>,
}

#[read_model]
impl OrderList {
    #[query_handler]
    async fn get(&self, query: &GetOrder) -> Option<OrderRow> {
        self.rows.get(&query.order_id).await
    }

    #[query_handler]
    async fn list(&self, query: &ListOrders) -> Paged<OrderRow> {
        self.rows
            .find()
            .eq(OrderRow::CUSTOMER_ID, query.customer_id)
            .order_by_desc(OrderRow::PLACED_AT)
            .after(query.after.clone())
            .limit(query.limit)
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::orders::tests::{CUSTOMER, place};

    #[tokio::test]
    async fn orders_come_a_page_at_a_time() -> Result<(), dewdrop::Error> {
        let app = Dewdrop::in_memory().await?;
        let ids = [1, 2, 3].map(|number| OrderId(Uuid::from_u128(number)));
        for order_id in ids {
            app.execute_command(place(order_id)).await?;
        }
        let list = |after| app.execute_query(ListOrders { customer_id: CUSTOMER, after, limit: 2 });

        let first = list(None).await?.map(|row| row.order_id);
        assert_eq!(first.items, [ids[2], ids[1]]);
        let second = list(first.next).await?.map(|row| row.order_id);
        assert_eq!((second.items, second.next), (vec![ids[0]], None));
        app.shutdown().await
    }
}
