use dewdrop::prelude::*;

#[creation_event]
struct Placed {
    order_id: u32,
}

#[read_model]
#[stream(Placed)]
#[derive(Default)]
struct Orders;

#[read_model]
impl Orders {
    #[event_handler(by = order_id)]
    fn placed(&mut self, _: &Placed) {}
}

fn main() {}
