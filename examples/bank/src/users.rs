//! The people who own accounts.

use dewdrop::prelude::*;

#[command(expose)]
pub struct SignUp {
    #[aggregate_id]
    pub user_id: Uuid,
    #[validate(length(min = 1, message = "is required"))]
    pub name: String,
}

#[command(expose)]
pub struct RenameUser {
    #[aggregate_id]
    pub user_id: Uuid,
    #[validate(length(min = 1, message = "is required"))]
    pub name: String,
}

#[event]
pub struct UserSignedUp {
    #[aggregate_id]
    pub user_id: Uuid,
    pub name: String,
}

#[event]
pub struct UserRenamed {
    #[aggregate_id]
    pub user_id: Uuid,
    pub name: String,
}

#[aggregate]
#[derive(Default)]
pub struct User {
    #[aggregate_id]
    user_id: Uuid,
}

#[aggregate]
impl User {
    #[command_handler(init)]
    fn sign_up(&self, command: &SignUp) -> UserSignedUp {
        UserSignedUp { user_id: self.user_id, name: command.name.clone() }
    }

    #[command_handler]
    fn rename(&self, command: &RenameUser) -> UserRenamed {
        UserRenamed { user_id: self.user_id, name: command.name.clone() }
    }
}
