use dewdrop::prelude::*;

#[aggregate(snapshot_evry = 5)]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

fn main() {}
