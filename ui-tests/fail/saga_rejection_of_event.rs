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
    #[rejection_handler]
    fn on(&mut self, _: &Placed) {}
}

fn main() {}
