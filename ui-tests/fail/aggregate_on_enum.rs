use dewdrop::prelude::*;

#[aggregate]
enum Door {
    Open,
    Shut,
}

fn main() {}
