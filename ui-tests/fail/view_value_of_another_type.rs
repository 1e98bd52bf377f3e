use dewdrop::Table;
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
    #[index]
    total: i64,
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

struct Ask;

#[read_model]
impl Orders {
    #[query_handler]
    async fn ask(&self, _: &Ask) {
        self.rows.find().eq(Order::TOTAL, "5").await;
    }
}

fn main() {}
