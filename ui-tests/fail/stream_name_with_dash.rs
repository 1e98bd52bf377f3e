use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account-1")]
#[derive(Default)]
struct View;

fn main() {}
