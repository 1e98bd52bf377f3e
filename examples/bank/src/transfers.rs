//! Transfers between accounts, which end credited or refunded.

use std::time::Duration;

use dewdrop::prelude::*;

use crate::accounts::{Account, FundsAdded, FundsWithdrawn, Overdrawn, Withdraw};

/// A larger transfer waits for an approval, for this long at most.
pub const APPROVAL_LIMIT: i64 = 10_000;
pub const APPROVAL_TIME: Duration = Duration::from_secs(24 * 3600);

#[command]
pub struct RequestTransfer {
    #[aggregate_id]
    pub account_id: Uuid,
    pub transfer_id: Uuid,
    pub to: Uuid,
    #[validate(range(min = 1, message = "must be positive"))]
    pub amount: i64,
}

#[command]
pub struct Credit {
    #[aggregate_id]
    pub account_id: Uuid,
    pub transfer_id: Uuid,
    pub amount: i64,
}

#[command]
pub struct Refund {
    #[aggregate_id]
    pub account_id: Uuid,
    pub amount: i64,
}

#[event]
pub struct TransferRequested {
    #[aggregate_id]
    pub account_id: Uuid,
    pub transfer_id: Uuid,
    pub to: Uuid,
    pub amount: i64,
}

#[event]
pub struct TransferApproved {
    #[aggregate_id]
    pub transfer_id: Uuid,
}

#[event]
pub struct TransferCredited {
    #[aggregate_id]
    pub account_id: Uuid,
    pub transfer_id: Uuid,
}

#[command_handler]
fn request(
    account: &Account,
    command: &RequestTransfer,
) -> Result<(FundsWithdrawn, TransferRequested), Overdrawn> {
    let RequestTransfer { account_id, transfer_id, to, amount } = *command;
    let withdrawn = account.withdraw(&Withdraw { account_id, amount })?;
    Ok((withdrawn, TransferRequested { account_id, transfer_id, to, amount }))
}

#[command_handler]
fn credit(_: &Account, command: &Credit) -> (FundsAdded, TransferCredited) {
    let Credit { account_id, transfer_id, amount } = *command;
    (FundsAdded { account_id, amount }, TransferCredited { account_id, transfer_id })
}

#[command_handler]
fn refund(_: &Account, command: &Refund) -> FundsAdded {
    FundsAdded { account_id: command.account_id, amount: command.amount }
}

#[saga(name = "transfers")]
#[derive(Default)]
pub struct Transfer {
    from: Uuid,
    to: Uuid,
    amount: i64,
    awaits_approval: bool,
}

#[saga]
impl Transfer {
    #[saga_event_handler(init, association_property = transfer_id)]
    fn requested(&mut self, event: &TransferRequested, saga: &mut SagaContext) {
        let TransferRequested { account_id: from, transfer_id, to, amount } = *event;
        *self = Self { from, to, amount, awaits_approval: amount > APPROVAL_LIMIT };
        if self.awaits_approval {
            saga.schedule_deadline("timeout", APPROVAL_TIME);
        } else {
            saga.send(Credit { account_id: to, transfer_id, amount });
        }
    }

    #[saga_event_handler(association_property = transfer_id)]
    fn approved(&mut self, event: &TransferApproved, saga: &mut SagaContext) {
        if std::mem::take(&mut self.awaits_approval) {
            saga.cancel_deadline("timeout");
            saga.send(Credit {
                account_id: self.to,
                transfer_id: event.transfer_id,
                amount: self.amount,
            });
        }
    }

    #[saga_event_handler(association_property = transfer_id, end)]
    fn credited(&mut self, _: &TransferCredited) {}

    #[rejection_handler]
    fn credit_refused(&mut self, _: &Credit, saga: &mut SagaContext) {
        self.refund(saga);
    }

    #[deadline_handler(name = "timeout")]
    fn refund(&mut self, saga: &mut SagaContext) {
        saga.send(Refund { account_id: self.from, amount: self.amount });
        saga.end();
    }
}
