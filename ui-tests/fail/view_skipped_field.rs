use dewdrop::prelude::*;

#[creation_event]
struct Placed {
    order_id: u32,
}

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Order {
    #[primary_cache_key]
    order_id: u32,
    #[serde(skip)]
    total: i64,
}

#[dewdrop_cache]
impl Order {
    #[event_handler]
    fn placed(&mut self, _: &Placed) {}
}

fn main() {}
