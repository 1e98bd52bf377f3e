use dewdrop::prelude::*;

#[aggregate]
struct Account {
    #[aggregate_id]
    id: u32,
}

fn main() {}
