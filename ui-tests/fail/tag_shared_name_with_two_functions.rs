use dewdrop::prelude::*;

#[event]
struct Moved {
    #[tag(name = "place", with = str::trim)]
    from: String,
    #[tag(name = "place")]
    to: String,
}

fn main() {}
