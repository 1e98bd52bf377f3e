use dewdrop::prelude::*;

#[command]
enum Open {
    Now,
}

fn main() {}
