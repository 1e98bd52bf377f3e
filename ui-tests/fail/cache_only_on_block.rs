use dewdrop::prelude::*;

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[derive(Default)]
struct Entry {
    id: u32,
}

#[dewdrop_cache]
impl Entry {
    #[event_handler]
    fn opened(&mut self, _: &Opened) {}
}

fn main() {}
