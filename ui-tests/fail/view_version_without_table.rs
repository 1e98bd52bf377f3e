use dewdrop::prelude::*;

#[creation_event]
struct Placed {
    order_id: u32,
}

#[read_model(version = 2)]
#[stream(Placed)]
#[derive(Default)]
struct Orders;

fn main() {}
