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
    #[query_handler]
    fn on(&self, _: &u8, _: &SqliteTransaction) {}
}

fn main() {}
