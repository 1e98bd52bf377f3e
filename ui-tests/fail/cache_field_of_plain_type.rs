use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View {
    #[dewdrop_cache]
    entries: Vec<u8>,
}

fn main() {}
