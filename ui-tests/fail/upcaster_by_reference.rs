use dewdrop::prelude::*;

#[creation_event(version = 2)]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[upcaster(event = Opened, from = 1)]
fn up(old: &Opened) -> Opened {
    old.clone()
}

fn main() {}
