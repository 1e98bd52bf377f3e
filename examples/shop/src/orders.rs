//! An order, from when it is placed until it is paid or cancelled.

use chrono::{DateTime, Utc};
use dewdrop::prelude::*;
use rust_decimal::Decimal;

use crate::ids::{CustomerId, OrderId};

/// One product in an order.
#[value_object]
pub struct Line {
    #[validate(length(min = 1, max = 40))]
    pub sku: String,
    #[validate(range(min = 1, max = 1000))]
    pub quantity: u32,
    #[validate(range(min = 0.01, max = 100_000))]
    pub unit_price: Decimal,
}

/// Asks for a new order.
#[command]
pub struct PlaceOrder {
    #[aggregate_id]
    pub order_id: OrderId,
    pub customer_id: CustomerId,
    #[validate(length(min = 1, max = 100))]
    pub lines: Vec<Line>,
}

/// A customer has placed an order.
#[creation_event]
pub struct OrderPlaced {
    #[aggregate_id]
    pub order_id: OrderId,
    pub customer_id: CustomerId,
    pub lines: Vec<Line>,
    pub total: Decimal,
    pub placed_at: DateTime<Utc>,
}

/// How far an order has come.
#[value_object]
#[derive(Copy, Default, PartialEq)]
pub enum Status {
    #[default]
    Open,
    Paid,
    Cancelled,
}

/// What the rules need to know about one order.
#[aggregate]
#[derive(Default)]
pub struct Order {
    #[aggregate_id]
    pub order_id: OrderId,
    pub total: Decimal,
    pub status: Status,
}

#[aggregate]
impl Order {
    #[command_handler(init)]
    fn place(&self, command: &PlaceOrder, context: &CommandContext) -> OrderPlaced {
        let price = |line: &Line| line.unit_price * Decimal::from(line.quantity);
        OrderPlaced {
            order_id: self.order_id,
            customer_id: command.customer_id,
            lines: command.lines.clone(),
            total: command.lines.iter().map(price).sum(),
            placed_at: context.timestamp().into(),
        }
    }

    #[event_handler]
    fn placed(&mut self, event: &OrderPlaced) {
        self.total = event.total;
    }
}

/// Reports a payment for an order.
#[command]
pub struct PayOrder {
    #[aggregate_id]
    pub order_id: OrderId,
    pub amount: Decimal,
}

/// Asks that an order be given up.
#[command]
pub struct CancelOrder {
    #[aggregate_id]
    pub order_id: OrderId,
    pub reason: Reason,
}

/// Why an order was cancelled.
#[value_object]
#[derive(Copy)]
pub enum Reason {
    CustomerAsked,
    NotPaidInTime,
}

/// An order has been paid in full.
#[event]
pub struct OrderPaid {
    #[aggregate_id]
    pub order_id: OrderId,
    pub amount: Decimal,
}

/// An order has been given up.
#[event]
pub struct OrderCancelled {
    #[aggregate_id]
    pub order_id: OrderId,
    pub reason: Reason,
}

/// Why an order refuses a command.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum OrderError {
    #[error("the order is paid already")]
    AlreadyPaid,
    #[error("the order is cancelled")]
    Cancelled,
    #[error("the order's total is {total}")]
    WrongAmount { total: Decimal },
}

#[aggregate]
impl Order {
    #[command_handler]
    fn pay(&self, command: &PayOrder) -> Result<OrderPaid, OrderError> {
        self.check_is_open()?;
        if command.amount != self.total {
            return Err(OrderError::WrongAmount { total: self.total });
        }
        Ok(OrderPaid { order_id: self.order_id, amount: command.amount })
    }

    #[command_handler]
    fn cancel(&self, command: &CancelOrder) -> Result<OrderCancelled, OrderError> {
        self.check_is_open()?;
        Ok(OrderCancelled { order_id: self.order_id, reason: command.reason })
    }

    #[event_handler]
    fn paid(&mut self, _: &OrderPaid) {
        self.status = Status::Paid;
    }

    #[event_handler]
    fn cancelled(&mut self, _: &OrderCancelled) {
        self.status = Status::Cancelled;
    }

    fn check_is_open(&self) -> Result<(), OrderError> {
        match self.status {
            Status::Open => Ok(()),
            Status::Paid => Err(OrderError::AlreadyPaid),
            Status::Cancelled => Err(OrderError::Cancelled),
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use dewdrop_testkit::Fixture;

    use super::*;

    pub const ORDER: OrderId = OrderId(Uuid::from_u128(1));
    pub const CUSTOMER: CustomerId = CustomerId(Uuid::from_u128(100));

    /// An order of two teas, whose total is 20.
    pub fn place(order_id: OrderId) -> PlaceOrder {
        let line = Line { sku: "tea".into(), quantity: 2, unit_price: Decimal::TEN };
        PlaceOrder { order_id, customer_id: CUSTOMER, lines: vec![line] }
    }

    pub fn pay(amount: u32) -> PayOrder {
        PayOrder { order_id: ORDER, amount: amount.into() }
    }

    #[test]
    fn an_order_is_paid_once_and_in_full() {
        Fixture::new()
            .given_command(place(ORDER))
            .when(pay(15))
            .then_rejected(OrderError::WrongAmount { total: 20.into() })
            .and()
            .when(pay(20))
            .then_events(OrderPaid { order_id: ORDER, amount: 20.into() })
            .and()
            .when(pay(20))
            .then_rejected(OrderError::AlreadyPaid);
    }

    #[test]
    fn a_line_needs_a_price() {
        let mut command = place(ORDER);
        command.lines[0].unit_price = Decimal::ZERO;
        Fixture::new().when(command).then_invalid(["lines[0].unit_price"]);
    }
}
