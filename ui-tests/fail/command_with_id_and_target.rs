use dewdrop::prelude::*;

struct Me;

#[command(target = Me)]
struct Open {
    #[aggregate_id]
    id: u32,
}

fn main() {}
