use dewdrop::prelude::*;

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate(name = "Konto")]
impl Account {}

fn main() {}
