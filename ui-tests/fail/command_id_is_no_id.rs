use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: Vec<u8>,
}

fn main() {}
