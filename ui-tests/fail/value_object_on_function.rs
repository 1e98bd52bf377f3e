use dewdrop::prelude::*;

#[value_object]
fn price() {}

fn main() {}
