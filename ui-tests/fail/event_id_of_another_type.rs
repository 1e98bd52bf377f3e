use dewdrop::prelude::*;

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: String,
}

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Account {
    #[event_handler]
    fn opened(&mut self, _: &Opened) {}
}

fn main() {}
