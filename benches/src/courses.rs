//! The program that the decisions' workloads measure.

use dewdrop::prelude::*;

use crate::measure::REFERENCE;

/// No student reaches this, so every enrolment is stored.
pub const MOST_COURSES: u32 = 1000;

#[event]
pub struct CourseDefined {
    #[tag]
    course_id: Uuid,
    capacity: u32,
}

#[event]
pub struct Enrolled {
    #[tag]
    course_id: Uuid,
    #[tag]
    student_id: Uuid,
    reference: String,
}

#[decision_model]
#[derive(Default)]
struct Seats {
    #[tag]
    course_id: Uuid,
    capacity: u32,
    taken: u32,
}

#[decision_model]
impl Seats {
    #[event_handler]
    fn defined(&mut self, event: &CourseDefined) {
        self.capacity = event.capacity;
    }

    #[event_handler]
    fn enrolled(&mut self, _: &Enrolled) {
        self.taken += 1;
    }
}

#[decision_model]
#[derive(Default)]
struct StudentLoad {
    #[tag]
    student_id: Uuid,
    courses: u32,
}

#[decision_model]
impl StudentLoad {
    #[event_handler]
    fn enrolled(&mut self, _: &Enrolled) {
        self.courses += 1;
    }
}

#[command]
pub struct Define {
    pub course_id: Uuid,
}

#[decision]
fn define(command: &Define, #[model] seats: &Seats) -> Option<CourseDefined> {
    (seats.capacity == 0)
        .then_some(CourseDefined { course_id: command.course_id, capacity: u32::MAX })
}

#[command]
pub struct Enrol {
    pub course_id: Uuid,
    pub student_id: Uuid,
}

fn enrolled(&Enrol { course_id, student_id }: &Enrol) -> Enrolled {
    Enrolled { course_id, student_id, reference: REFERENCE.to_owned() }
}

#[decision]
fn enrol(
    command: &Enrol,
    #[model] seats: &Seats,
    #[model] load: &StudentLoad,
) -> Result<Enrolled, &'static str> {
    if seats.taken >= seats.capacity || load.courses >= MOST_COURSES {
        return Err("there is no room");
    }
    Ok(enrolled(command))
}

/// Stores a past, with no rule to check.
#[command]
pub struct Preload {
    pub course_id: Uuid,
    pub students: Vec<Uuid>,
}

#[decision]
fn preload(&Preload { course_id, ref students }: &Preload) -> (CourseDefined, Vec<Enrolled>) {
    let events = students.iter().map(|&student_id| enrolled(&Enrol { course_id, student_id }));
    (CourseDefined { course_id, capacity: u32::MAX }, events.collect())
}

#[command]
pub struct CountSeats {
    pub course_id: Uuid,
}

#[decision]
fn count_seats(_: &CountSeats, #[model] seats: &Seats) -> Reply<u32, ()> {
    Reply::new(seats.taken, ())
}
