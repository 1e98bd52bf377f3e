use dewdrop::prelude::*;

#[command(name = "$open")]
struct Open {
    #[aggregate_id]
    id: u32,
}

fn main() {}
