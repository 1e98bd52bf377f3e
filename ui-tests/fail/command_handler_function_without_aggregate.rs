use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
}

#[command_handler]
fn open(_: &Open) {}

fn main() {}
