use dewdrop::prelude::*;

#[decision_model]
#[derive(Default)]
struct Seats {
    #[tag]
    courses: Vec<u32>,
}

fn main() {}
