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
    #[deadline_handler(name = "late")]
    fn one(&mut self) {}

    #[deadline_handler(name = "late")]
    fn two(&mut self) {}
}

fn main() {}
