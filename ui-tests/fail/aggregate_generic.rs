use dewdrop::prelude::*;

#[aggregate]
#[derive(Default)]
struct Account<T> {
    #[aggregate_id]
    id: T,
}

fn main() {}
