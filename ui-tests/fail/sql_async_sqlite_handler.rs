use dewdrop::prelude::*;

#[event]
struct Placed {
    order_id: u32,
}

struct SqliteTransaction;

#[read_model]
#[stream(Placed)]
#[derive(Default)]
struct Orders;

#[read_model]
impl Orders {
    #[event_handler]
    async fn on(&self, _: &Placed, _: &SqliteTransaction) {}
}

fn main() {}
