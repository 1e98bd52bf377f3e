//! Cancels the orders that are not paid in time.

use std::time::Duration;

use dewdrop::prelude::*;

use crate::ids::OrderId;
use crate::orders::{CancelOrder, OrderCancelled, OrderPaid, OrderPlaced, Reason};

const TIME_TO_PAY: Duration = Duration::from_secs(30 * 60);

/// The wait for one order's payment.
#[saga]
#[derive(Default)]
pub struct Expiry {
    order_id: OrderId,
}

#[saga]
impl Expiry {
    #[saga_event_handler(init, association_property = order_id)]
    fn placed(&mut self, event: &OrderPlaced, saga: &mut SagaContext) {
        self.order_id = event.order_id;
        saga.schedule_deadline("unpaid", TIME_TO_PAY);
    }

    #[saga_event_handler(association_property = order_id, end)]
    fn paid(&mut self, _: &OrderPaid) {}

    #[saga_event_handler(association_property = order_id, end)]
    fn cancelled(&mut self, _: &OrderCancelled) {}

    #[deadline_handler(name = "unpaid", end)]
    fn unpaid(&mut self, saga: &mut SagaContext) {
        saga.send(CancelOrder { order_id: self.order_id, reason: Reason::NotPaidInTime });
    }

    /// The order was paid or cancelled just after the deadline, so there is nothing left to do.
    #[rejection_handler]
    fn too_late_to_cancel(&mut self, _: &CancelOrder) {}
}

#[cfg(test)]
mod tests {
    use dewdrop_testkit::Fixture;

    use super::*;
    use crate::orders::tests::{ORDER, pay, place};

    #[test]
    fn an_unpaid_order_is_cancelled() {
        Fixture::new()
            .given_command(place(ORDER))
            .when_time_elapses(TIME_TO_PAY)
            .then_events(OrderCancelled { order_id: ORDER, reason: Reason::NotPaidInTime });
    }

    #[test]
    fn a_payment_ends_the_wait() {
        Fixture::new().given_command(place(ORDER)).when(pay(20)).then_no_deadlines();
    }
}
