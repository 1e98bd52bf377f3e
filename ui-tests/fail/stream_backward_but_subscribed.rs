use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account", direction = Backward)]
#[derive(Default)]
struct View;

fn main() {}
