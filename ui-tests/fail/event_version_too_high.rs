use dewdrop::prelude::*;

#[event(version = 10_001)]
struct Opened;

fn main() {}
