use dewdrop::prelude::*;

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[dewdrop_cache]
#[derive(Default)]
struct Entry {
    #[foreign_cache_key]
    id: u32,
}

#[dewdrop_cache]
impl Entry {
    #[event_handler]
    fn opened(&mut self, _: &Opened) {}
}

fn main() {}
