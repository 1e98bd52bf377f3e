use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

struct Order;

#[saga]
impl Order {
    #[deadline_handler(name = "late")]
    fn on(&mut self) {}
}

fn main() {}
