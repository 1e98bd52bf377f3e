//! A customer, whose e-mail address is unique and can be erased.

use dewdrop::Personal;
use dewdrop::prelude::*;

use crate::ids::CustomerId;

/// Asks for a new customer account.
#[command]
pub struct Register {
    #[aggregate_id]
    pub customer_id: CustomerId,
    #[validate(email, length(max = 254))]
    pub email: String,
}

/// A customer has registered.
#[event]
pub struct Registered {
    #[aggregate_id]
    pub customer_id: CustomerId,
    #[tag(with = str::to_lowercase)]
    pub email: Personal<String>,
}

/// Whether any customer has one address.
#[decision_model]
#[derive(Default)]
struct Address {
    #[tag]
    email: String,
    is_taken: bool,
}

#[decision_model]
impl Address {
    #[event_handler]
    fn registered(&mut self, _: &Registered) {
        self.is_taken = true;
    }
}

/// Why a registration is refused.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("that e-mail address is taken")]
pub struct AddressTaken;

/// One customer's account.
#[aggregate]
#[derive(Default)]
pub struct Customer {
    #[aggregate_id]
    pub customer_id: CustomerId,
    pub email: Personal<String>,
}

#[aggregate]
impl Customer {
    #[command_handler(init)]
    fn register(
        &self,
        command: &Register,
        #[model] address: &Address,
    ) -> Result<Registered, AddressTaken> {
        if address.is_taken {
            return Err(AddressTaken);
        }
        let email = Personal::new(self.customer_id, command.email.clone());
        Ok(Registered { customer_id: self.customer_id, email })
    }

    #[event_handler]
    fn registered(&mut self, event: &Registered) {
        self.email = event.email.clone();
    }
}

/// Asks that a customer be forgotten.
#[command]
pub struct CloseAccount {
    #[aggregate_id]
    pub customer_id: CustomerId,
}

/// A customer has left.
#[event]
pub struct AccountClosed {
    #[aggregate_id]
    pub customer_id: CustomerId,
}

#[aggregate]
impl Customer {
    #[command_handler]
    fn close(&self, _: &CloseAccount) -> AccountClosed {
        AccountClosed { customer_id: self.customer_id }
    }

    #[event_handler(remove)]
    fn closed(&mut self, _: &AccountClosed) {}
}

/// Erases the personal data of each customer who has left.
#[event_processor]
#[derive(Default)]
pub struct Eraser;

#[event_processor]
impl Eraser {
    #[event_handler]
    async fn closed(
        &self,
        event: &AccountClosed,
        app: Inject<Dewdrop>,
    ) -> Result<(), dewdrop::Error> {
        app.erase(event.customer_id).await
    }
}

#[cfg(test)]
mod tests {
    use dewdrop_testkit::Fixture;

    use super::*;

    const ANN: CustomerId = CustomerId(Uuid::from_u128(1));
    const BOB: CustomerId = CustomerId(Uuid::from_u128(2));

    fn register(customer_id: CustomerId, email: &str) -> Register {
        Register { customer_id, email: email.into() }
    }

    #[test]
    fn an_address_is_taken_until_its_customer_leaves() {
        Fixture::new()
            .given_command(register(ANN, "ann@example.org"))
            .when(register(BOB, "Ann@Example.org"))
            .then_rejected(AddressTaken)
            .and()
            .when(CloseAccount { customer_id: ANN })
            .then_success()
            .and()
            .when(register(BOB, "ann@example.org"))
            .then_success();
    }
}
