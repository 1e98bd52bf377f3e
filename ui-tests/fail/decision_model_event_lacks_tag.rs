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

#[event]
struct Closed {
    course: u32,
}

#[decision_model]
impl Seats {
    #[event_handler]
    fn closed(&mut self, _: &Closed) {}
}

fn main() {}
