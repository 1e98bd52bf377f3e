use dewdrop::prelude::*;

#[aggregate(snapshot_every = 0)]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

fn main() {}
