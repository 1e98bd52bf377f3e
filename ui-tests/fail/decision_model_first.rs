use dewdrop::prelude::*;

#[event]
struct Enrolled {
    #[tag]
    course: u32,
}

#[decision_model]
#[derive(Default)]
struct Seats {
    #[tag]
    course: u32,
}

#[command]
struct Enrol {
    course: u32,
    others: Vec<u32>,
}

#[decision]
fn enrol(#[model] _seats: &Seats, _: &Enrol) {}

fn main() {}
