use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Account {
    #[command_handler]
    fn open(&self, _: &Open) {}

    #[command_handler]
    fn reopen(&self, _: &Open) {}
}

fn main() {}
