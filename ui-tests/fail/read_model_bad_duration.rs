use dewdrop::prelude::*;

#[read_model(ephemeral, destroy_after = "soon")]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

fn main() {}
