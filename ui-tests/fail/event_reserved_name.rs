use dewdrop::prelude::*;

#[event(name = "$opened")]
struct Opened;

fn main() {}
