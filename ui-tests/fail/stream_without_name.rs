use dewdrop::prelude::*;

#[read_model]
#[stream(subscribed = false)]
#[derive(Default)]
struct View;

fn main() {}
