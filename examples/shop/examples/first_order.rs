//! Places one order, and shows what was stored.

use dewdrop::prelude::*;
use rust_decimal::Decimal;
use shop::ids::{CustomerId, OrderId};
use shop::orders::{Line, Order, PlaceOrder};

#[tokio::main]
async fn main() -> Result<(), dewdrop::Error> {
    let app = Dewdrop::in_memory().await?;
    let order_id = OrderId(Uuid::from_u128(1));
    let tea = Line { sku: "tea".into(), quantity: 2, unit_price: Decimal::new(450, 2) };
    let command =
        PlaceOrder { order_id, customer_id: CustomerId(Uuid::now_v7()), lines: vec![tea] };

    let receipt = app.execute_command(command.clone()).await?;
    for event in receipt.events() {
        println!("stored {} in {}", event.event_type(), event.stream());
    }
    if let Some(order) = app.load::<Order>(order_id).await? {
        println!("the order is {:?}, and its total is {}", order.status, order.total);
    }
    if let Err(error) = app.execute_command(command).await {
        println!("a second time: {error}");
    }
    app.shutdown().await
}
