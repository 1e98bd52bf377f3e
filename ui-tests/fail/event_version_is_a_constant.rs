use dewdrop::prelude::*;

pub const VERSION: u32 = 2;

#[event(version = VERSION)]
struct Opened;

fn main() {}
