use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

#[event_processor(name = "a@b")]
#[derive(Default)]
struct Mail;

fn main() {}
