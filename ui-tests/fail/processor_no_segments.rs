use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

#[event_processor(segments = 0)]
#[derive(Default)]
struct Mail;

fn main() {}
