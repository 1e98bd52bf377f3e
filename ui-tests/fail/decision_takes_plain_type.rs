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

struct Plain;

#[decision]
fn enrol(_: &Enrol, #[model] _plain: &Plain) {}

fn main() {}
