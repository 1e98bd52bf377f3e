use dewdrop::prelude::*;

#[command(validate = later)]
struct Open {
    #[aggregate_id]
    id: u32,
}

fn main() {}
