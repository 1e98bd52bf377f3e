use dewdrop::prelude::*;

struct Me;

#[command(target = Me)]
struct Open;

fn main() {}
