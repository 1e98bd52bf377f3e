//! A student is an aggregate, whose address no other student may have, in any case of its letters.

use dewdrop::prelude::*;

const TAKEN: &str = "that address is taken";

#[command]
pub struct SignUp {
    #[aggregate_id]
    pub student_id: Uuid,
    pub email: String,
}

#[command]
pub struct ChangeEmail {
    #[aggregate_id]
    pub student_id: Uuid,
    pub email: String,
}

#[command]
pub struct Leave {
    #[aggregate_id]
    pub student_id: Uuid,
}

#[event]
pub struct EmailClaimed {
    #[aggregate_id]
    pub student_id: Uuid,
    #[tag(with = str::to_lowercase)]
    pub email: String,
}

#[event]
pub struct EmailReleased {
    #[aggregate_id]
    pub student_id: Uuid,
    #[tag(with = str::to_lowercase)]
    pub email: String,
}

#[event]
pub struct Left {
    #[aggregate_id]
    pub student_id: Uuid,
}

#[decision_model]
#[derive(Default)]
struct Address {
    #[tag]
    email: String,
    holder: Option<Uuid>,
}

#[decision_model]
impl Address {
    #[event_handler]
    fn claimed(&mut self, event: &EmailClaimed) {
        self.holder = Some(event.student_id);
    }

    #[event_handler]
    fn released(&mut self, _: &EmailReleased) {
        self.holder = None;
    }
}

#[aggregate]
#[derive(Default)]
pub struct Student {
    #[aggregate_id]
    student_id: Uuid,
    email: String,
}

#[aggregate]
impl Student {
    #[command_handler(init)]
    fn sign_up(
        &self,
        _: &SignUp,
        #[model] address: &Address,
    ) -> Result<EmailClaimed, &'static str> {
        self.claim(address)
    }

    #[command_handler]
    fn change_email(
        &self,
        _: &ChangeEmail,
        #[model] address: &Address,
    ) -> Result<(EmailReleased, EmailClaimed), &'static str> {
        Ok((self.release(), self.claim(address)?))
    }

    #[command_handler]
    fn leave(&self, _: &Leave) -> (EmailReleased, Left) {
        (self.release(), Left { student_id: self.student_id })
    }

    #[event_handler]
    fn claimed(&mut self, event: &EmailClaimed) {
        self.email.clone_from(&event.email);
    }

    #[event_handler(remove)]
    fn left(&mut self, _: &Left) {}

    fn claim(&self, address: &Address) -> Result<EmailClaimed, &'static str> {
        if address.holder.is_some_and(|holder| holder != self.student_id) {
            return Err(TAKEN);
        }
        Ok(EmailClaimed { student_id: self.student_id, email: address.email.clone() })
    }

    fn release(&self) -> EmailReleased {
        EmailReleased { student_id: self.student_id, email: self.email.clone() }
    }
}
