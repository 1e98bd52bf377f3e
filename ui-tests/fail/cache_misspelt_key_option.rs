use dewdrop::prelude::*;

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[dewdrop_cache]
#[derive(Default)]
struct Entry {
    #[primary_cache_key]
    id: u32,
    #[foreign_cache_key(event_feld = "owner")]
    user_id: u32,
}

#[dewdrop_cache]
impl Entry {
    #[event_handler]
    fn opened(&mut self, _: &Opened) {}
}

fn main() {}
