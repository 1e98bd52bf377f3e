use dewdrop::Table;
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
    #[event_handler]
    fn placed(&mut self, _: &Placed) {}
}

#[read_model]
#[stream(Placed)]
#[derive(Default)]
struct Orders {
    #[dewdrop_cache]
    rows: Table<u32, Order>,
}

fn main() {}
