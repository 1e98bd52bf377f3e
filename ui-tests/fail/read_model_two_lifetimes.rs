use dewdrop::prelude::*;

#[read_model(ephemeral, destroy_after = "5m", destroy_immediately)]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

fn main() {}
