use dewdrop::prelude::*;

#[event(expose = true)]
struct Opened;

fn main() {}
