use dewdrop::prelude::*;

#[creation_event]
struct Placed {
    order_id: u32,
}

#[dewdrop_cache]
#[derive(Default)]
struct Order {
    #[primary_cache_key]
    order_id: u32,
}

#[dewdrop_cache]
impl Order {
    #[event_handler(by = id)]
    fn placed(&mut self, _: &Placed) {}
}

fn main() {}
