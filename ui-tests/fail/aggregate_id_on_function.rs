use dewdrop::prelude::*;

#[aggregate_id]
fn id() {}

fn main() {}
