use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

struct SqliteTransaction;

#[read_model]
#[stream(Placed)]
#[derive(Default)]
struct Orders;

#[read_model]
impl Orders {
    #[event_handler]
    fn on(&mut self, _: &AnyEvent) {}
}

fn main() {}
