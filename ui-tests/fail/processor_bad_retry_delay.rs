use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

#[event_processor]
#[derive(Default)]
struct Mail;

#[event_processor]
impl Mail {
    #[event_handler(retry_delay = "soon")]
    fn on(&self, _: &Placed) {}
}

fn main() {}
