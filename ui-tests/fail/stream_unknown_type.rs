use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account", stream_type = Events)]
#[derive(Default)]
struct View;

fn main() {}
