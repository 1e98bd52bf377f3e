use dewdrop::prelude::*;

#[read_model(destroy_immediately)]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

fn main() {}
