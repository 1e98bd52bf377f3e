//! The card, and its transactions.

use dewdrop::prelude::*;

#[command]
pub struct Redeem {
    #[aggregate_id]
    pub card_id: String,
    pub transaction_id: String,
    pub cents: u64,
}

#[command]
pub struct Reimburse {
    #[aggregate_id]
    pub card_id: String,
    pub transaction_id: String,
}

#[event(version = 2, alias = "CardCreated")]
pub struct CardIssued {
    #[aggregate_id]
    pub card_id: String,
    pub cents: u64,
}

#[event_shape]
struct CardIssuedV1 {
    card_id: String,
    euros: u32,
}

#[upcaster(event = CardIssued, from = 1)]
fn euros_to_cents(old: CardIssuedV1) -> CardIssued {
    CardIssued { card_id: old.card_id, cents: u64::from(old.euros) * 100 }
}

#[event]
pub struct CardRedeemed {
    pub transaction_id: String,
    pub cents: u64,
}

#[event]
pub struct CardReimbursed {
    pub transaction_id: String,
    pub cents: u64,
}

#[aggregate(snapshot_every = 10)]
#[derive(Default)]
pub struct GiftCard {
    #[aggregate_id]
    card_id: String,
    pub cents: u64,
    #[entity_member(routing_key = transaction_id)]
    transactions: Vec<Transaction>,
}

#[aggregate]
impl GiftCard {
    #[command_handler]
    fn redeem(&self, command: &Redeem) -> Result<CardRedeemed, &'static str> {
        if command.cents > self.cents {
            return Err("the card holds too little");
        }
        Ok(CardRedeemed { transaction_id: command.transaction_id.clone(), cents: command.cents })
    }

    #[event_handler]
    fn issued(&mut self, event: &CardIssued) {
        self.cents = event.cents;
    }

    #[event_handler]
    fn redeemed(&mut self, event: &CardRedeemed) {
        self.cents -= event.cents;
        let CardRedeemed { transaction_id, cents } = event.clone();
        self.transactions.push(Transaction { transaction_id, cents, is_reimbursed: false });
    }

    #[event_handler]
    fn reimbursed(&mut self, event: &CardReimbursed) {
        self.cents += event.cents;
    }
}

#[entity]
pub struct Transaction {
    #[entity_id]
    transaction_id: String,
    cents: u64,
    is_reimbursed: bool,
}

#[entity(of = GiftCard)]
impl Transaction {
    #[command_handler]
    fn reimburse(&self, _: &Reimburse) -> Result<CardReimbursed, &'static str> {
        if self.is_reimbursed {
            return Err("it is reimbursed already");
        }
        Ok(CardReimbursed { transaction_id: self.transaction_id.clone(), cents: self.cents })
    }

    #[event_handler]
    fn reimbursed(&mut self, _: &CardReimbursed) {
        self.is_reimbursed = true;
    }
}

#[cfg(test)]
mod tests {
    use dewdrop_testkit::Fixture;

    use super::*;

    #[test]
    fn a_transaction_on_an_old_card_is_reimbursed_once() {
        let reimburse = || Reimburse { card_id: "c".into(), transaction_id: "t".into() };
        Fixture::new()
            .given_stored::<GiftCard>(
                "c",
                "CardCreated",
                1,
                CardIssuedV1 { card_id: "c".into(), euros: 5 },
            )
            .given_in::<GiftCard>("c", CardRedeemed { transaction_id: "t".into(), cents: 120 })
            .when(reimburse())
            .then_events(CardReimbursed { transaction_id: "t".into(), cents: 120 })
            .then_state::<GiftCard>("c", |card| assert_eq!(card.cents, 500))
            .and()
            .when(reimburse())
            .then_rejected("it is reimbursed already");
    }
}
