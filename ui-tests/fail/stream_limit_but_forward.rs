use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account", limit = 5)]
#[derive(Default)]
struct View;

fn main() {}
