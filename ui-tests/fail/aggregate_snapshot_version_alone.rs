use dewdrop::prelude::*;

#[aggregate(snapshot_version = 2)]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

fn main() {}
