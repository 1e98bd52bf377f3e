use dewdrop::prelude::*;

#[event]
struct Moved {
    #[tag]
    place: (u32, u32),
}

fn main() {}
