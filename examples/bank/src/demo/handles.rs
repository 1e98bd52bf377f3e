//! Handles such as `@ada`, by which customers pay one another. No two have the same.

use dewdrop::prelude::*;

#[command]
pub struct ClaimHandle {
    pub user_id: Uuid,
    pub handle: String,
}

#[event]
pub struct HandleClaimed {
    #[tag]
    pub user_id: Uuid,
    #[tag]
    pub handle: String,
}

#[decision_model]
#[derive(Default)]
pub struct Handle {
    #[tag]
    handle: String,
    is_taken: bool,
}

#[decision_model]
impl Handle {
    #[event_handler]
    fn claimed(&mut self, _: &HandleClaimed) {
        self.is_taken = true;
    }
}

#[decision]
fn claim_handle(
    command: &ClaimHandle,
    #[model] model: &Handle,
) -> Result<HandleClaimed, &'static str> {
    let ClaimHandle { user_id, handle } = command.clone();
    if model.is_taken { Err("that handle is taken") } else { Ok(HandleClaimed { user_id, handle }) }
}
