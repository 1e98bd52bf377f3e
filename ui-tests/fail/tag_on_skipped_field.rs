use dewdrop::prelude::*;

#[event]
struct Moved {
    #[tag]
    #[serde(skip)]
    place: String,
}

fn main() {}
