use dewdrop::prelude::*;

#[event(expose = "opened/now")]
struct Opened;

fn main() {}
