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

#[command_handler]
fn enrol(_: &Enrol, #[model] _seats: &Seats) {}

fn main() {}
