use dewdrop::prelude::*;

#[event_shape(name = "Opened")]
struct OpenedV1;

fn main() {}
