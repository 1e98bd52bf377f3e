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

#[aggregate]
#[derive(Default)]
struct Student {
    #[aggregate_id]
    student_id: u32,
}

#[decision]
fn enrol(_: &Enrol, #[model] _student: &Student) {}

fn main() {}
