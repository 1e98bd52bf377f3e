use dewdrop::prelude::*;

#[command]
struct Ship(#[aggregate_id] u32);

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
    fn on(&mut self, saga: &mut SagaContext) {
        saga.send(Ship(1));
    }
}

fn main() {}
