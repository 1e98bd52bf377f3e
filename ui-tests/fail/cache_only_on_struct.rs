use dewdrop::prelude::*;

#[dewdrop_cache]
#[derive(Default)]
struct Entry {
    #[primary_cache_key]
    id: u32,
}

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View {
    #[dewdrop_cache]
    entries: std::collections::HashMap<u32, Entry>,
}

fn main() {}
