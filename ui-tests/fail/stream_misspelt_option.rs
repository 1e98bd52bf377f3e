use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account", subscibed = false)]
#[derive(Default)]
struct View;

fn main() {}
