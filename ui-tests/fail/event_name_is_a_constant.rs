use dewdrop::prelude::*;

pub const NAME: &str = "Opened";

#[event(name = NAME)]
struct Opened;

fn main() {}
