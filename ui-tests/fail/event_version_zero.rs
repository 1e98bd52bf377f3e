use dewdrop::prelude::*;

#[creation_event(version = 0)]
struct Opened;

fn main() {}
