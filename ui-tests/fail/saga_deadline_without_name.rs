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
    #[deadline_handler]
    fn on(&mut self) {}
}

fn main() {}
