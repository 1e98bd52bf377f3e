use dewdrop::prelude::*;

#[stream(name = "Account")]
#[read_model]
#[derive(Default)]
struct View;

fn main() {}
