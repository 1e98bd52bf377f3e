use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

#[event_processor]
#[stream(Placed, subscribed = false)]
#[derive(Default)]
struct Mail;

fn main() {}
