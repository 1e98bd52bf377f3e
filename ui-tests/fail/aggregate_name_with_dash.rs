use dewdrop::prelude::*;

#[aggregate(name = "bank-account")]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

fn main() {}
