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
    #[event_handler]
    fn on(&self, _: &Placed, _: &mut SagaContext) {}
}

fn main() {}
