//! Cards, whose payments are held for a while and then taken from the account.

use std::time::Duration;

use dewdrop::Personal;
use dewdrop::prelude::*;
use serde::Serialize;

use crate::accounts::Withdraw;

const SETTLING_TIME: Duration = Duration::from_secs(20);

#[command]
pub struct IssueCard {
    #[aggregate_id]
    pub card_id: Uuid,
    pub account_id: Uuid,
    pub holder: Personal<String>,
    pub phone: Personal<String>,
    pub limit: i64,
}

#[command]
pub struct ChangeLimit {
    #[aggregate_id]
    pub card_id: Uuid,
    pub limit: i64,
}

#[command]
pub struct Authorise {
    #[aggregate_id]
    pub card_id: Uuid,
    pub payment_id: Uuid,
    pub merchant: String,
    pub amount: i64,
}

#[command]
pub struct Settle {
    #[aggregate_id]
    pub card_id: Uuid,
    pub payment_id: Uuid,
}

#[event]
pub struct CardIssued {
    #[tag]
    pub account_id: Uuid,
    pub holder: Personal<String>,
    pub phone: Personal<String>,
    pub limit: i64,
}

#[event]
pub struct LimitChanged {
    pub limit: i64,
}

#[event]
pub struct PaymentAuthorised {
    pub card_id: Uuid,
    pub payment_id: Uuid,
    #[tag]
    pub merchant: String,
    pub amount: i64,
    pub phone: Personal<String>,
}

#[event]
pub struct PaymentSettled {
    pub payment_id: Uuid,
    #[tag]
    pub account_id: Uuid,
    pub amount: i64,
}

#[derive(Serialize)]
struct Hold {
    payment_id: Uuid,
    merchant: String,
    amount: i64,
}

#[aggregate]
#[derive(Default, Serialize)]
pub struct Card {
    #[aggregate_id]
    card_id: Uuid,
    account_id: Uuid,
    holder: Personal<String>,
    phone: Personal<String>,
    available: i64,
    limit: i64,
    spent: i64,
    holds: Vec<Hold>,
}

#[aggregate]
impl Card {
    #[command_handler(init)]
    fn issue(&self, command: &IssueCard) -> CardIssued {
        let IssueCard { account_id, holder, phone, limit, .. } = command.clone();
        CardIssued { account_id, holder, phone, limit }
    }

    #[command_handler]
    fn change_limit(&self, command: &ChangeLimit) -> LimitChanged {
        LimitChanged { limit: command.limit }
    }

    #[command_handler]
    fn authorise(&self, command: &Authorise) -> Result<PaymentAuthorised, &'static str> {
        let Authorise { card_id, payment_id, merchant, amount } = command.clone();
        if amount > self.available {
            return Err("the card is at its limit");
        }
        Ok(PaymentAuthorised { card_id, payment_id, merchant, amount, phone: self.phone.clone() })
    }

    #[command_handler]
    fn settle(&self, command: &Settle) -> Result<PaymentSettled, &'static str> {
        let hold = self.holds.iter().find(|hold| hold.payment_id == command.payment_id);
        let &Hold { payment_id, amount, .. } = hold.ok_or("the card holds no such payment")?;
        Ok(PaymentSettled { payment_id, account_id: self.account_id, amount })
    }

    #[event_handler]
    fn issued(&mut self, event: &CardIssued) {
        let CardIssued { account_id, holder, phone, limit } = event.clone();
        (self.account_id, self.holder, self.phone) = (account_id, holder, phone);
        (self.limit, self.available) = (limit, limit);
    }

    #[event_handler]
    fn limit_changed(&mut self, event: &LimitChanged) {
        self.available += event.limit - self.limit;
        self.limit = event.limit;
    }

    #[event_handler]
    fn authorised(&mut self, event: &PaymentAuthorised) {
        let PaymentAuthorised { payment_id, merchant, amount, .. } = event.clone();
        self.available -= amount;
        self.holds.push(Hold { payment_id, merchant, amount });
    }

    #[event_handler]
    fn settled(&mut self, event: &PaymentSettled) {
        self.holds.retain(|hold| hold.payment_id != event.payment_id);
        self.available += event.amount;
        self.spent += event.amount;
    }
}

#[saga(name = "payments")]
#[derive(Default)]
pub struct Payment {
    card_id: Uuid,
    payment_id: Uuid,
    merchant: String,
}

#[saga]
impl Payment {
    #[saga_event_handler(init, association_property = payment_id)]
    fn authorised(&mut self, event: &PaymentAuthorised, saga: &mut SagaContext) {
        let PaymentAuthorised { card_id, payment_id, merchant, .. } = event.clone();
        *self = Self { card_id, payment_id, merchant };
        saga.schedule_deadline("settle", SETTLING_TIME);
    }

    #[deadline_handler(name = "settle")]
    fn settle(&mut self, saga: &mut SagaContext) {
        saga.send(Settle { card_id: self.card_id, payment_id: self.payment_id });
    }

    #[saga_event_handler(association_property = payment_id, end)]
    fn settled(&mut self, event: &PaymentSettled, saga: &mut SagaContext) {
        saga.send(Withdraw { account_id: event.account_id, amount: event.amount });
    }

    /// The bank bears a payment that its account cannot cover.
    #[rejection_handler]
    fn not_covered(&mut self, _: &Withdraw) {}
}
