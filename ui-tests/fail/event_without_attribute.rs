use dewdrop::prelude::*;

struct Opened;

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
