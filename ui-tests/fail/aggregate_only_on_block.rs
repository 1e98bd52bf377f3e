use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
}

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[derive(Default)]
struct Account {
    id: u32,
}

#[aggregate]
impl Account {
    #[command_handler]
    fn open(&self, _: &Open) {}

    #[event_handler]
    fn opened(&mut self, _: &Opened) {}
}

fn main() {}
