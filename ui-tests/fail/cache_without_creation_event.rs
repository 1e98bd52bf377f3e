use dewdrop::prelude::*;

#[event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[dewdrop_cache]
#[derive(Default)]
struct Entry {
    #[primary_cache_key]
    id: u32,
}

#[dewdrop_cache]
impl Entry {
    #[event_handler]
    fn opened(&mut self, _: &Opened) {}
}

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View {
    #[dewdrop_cache]
    entries: std::collections::HashMap<u32, Entry>,
}

fn main() {}
