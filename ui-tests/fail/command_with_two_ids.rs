use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
    #[aggregate_id]
    other: u32,
}

fn main() {}
