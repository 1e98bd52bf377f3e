use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

#[event_processor(start = Middle)]
#[derive(Default)]
struct Mail;

fn main() {}
