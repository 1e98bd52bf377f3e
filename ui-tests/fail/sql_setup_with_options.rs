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
    #[setup_handler(once)]
    fn on(&self) {}
}

fn main() {}
