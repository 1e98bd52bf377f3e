use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

#[saga]
#[derive(Default)]
struct Order;

#[saga]
impl Order {
    #[saga_event_handler(init, association_property = transfer_id)]
    fn on(&mut self, _: &Placed) {}
}

fn main() {}
