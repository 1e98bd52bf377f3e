use dewdrop::prelude::*;

#[event(publishable)]
struct Opened;

fn main() {}
