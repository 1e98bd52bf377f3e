use dewdrop::prelude::*;

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[upcaster(event = Opened, from = 1)]
fn up(old: Opened) -> Opened {
    old
}

fn main() {}
