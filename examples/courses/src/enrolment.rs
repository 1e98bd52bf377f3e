//! A course has only so many seats, and a student takes only so many courses.

use std::collections::BTreeSet;
use std::fmt;

use dewdrop::prelude::*;

use crate::students::Student;

pub const COURSES_PER_STUDENT: usize = 3;

#[event]
pub struct CourseDefined {
    #[tag]
    pub course: String,
    pub capacity: u32,
}

#[event]
pub struct Enrolled {
    #[tag]
    pub course: String,
    #[tag]
    pub student_id: Uuid,
}

#[event]
pub struct Withdrew {
    #[tag]
    pub course: String,
    #[tag]
    pub student_id: Uuid,
}

#[derive(Debug, PartialEq)]
pub enum Refused {
    NoSuchCourse(String),
    Full(String),
    AlreadyEnrolled(String),
    TooManyCourses,
    SeatsAreTaken(u32),
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSuchCourse(course) => write!(f, "there is no course {course}"),
            Self::Full(course) => write!(f, "{course} is full"),
            Self::AlreadyEnrolled(course) => write!(f, "the student is in {course} already"),
            Self::TooManyCourses => {
                write!(f, "a student takes at most {COURSES_PER_STUDENT} courses")
            }
            Self::SeatsAreTaken(taken) => write!(f, "{taken} seats are taken already"),
        }
    }
}

/// One course's side of the enrolments.
#[decision_model]
#[derive(Default)]
struct Seats {
    #[tag]
    course: String,
    capacity: Option<u32>,
    taken: u32,
}

#[decision_model]
impl Seats {
    #[event_handler]
    fn defined(&mut self, event: &CourseDefined) {
        self.capacity = Some(event.capacity);
    }

    #[event_handler]
    fn enrolled(&mut self, _: &Enrolled) {
        self.taken += 1;
    }

    #[event_handler]
    fn withdrew(&mut self, _: &Withdrew) {
        self.taken -= 1;
    }
}

/// One student's side of the same events.
#[decision_model]
#[derive(Default)]
pub struct Timetable {
    #[tag]
    student_id: Uuid,
    pub courses: BTreeSet<String>,
}

#[decision_model]
impl Timetable {
    #[event_handler]
    fn enrolled(&mut self, event: &Enrolled) {
        self.courses.insert(event.course.clone());
    }

    #[event_handler]
    fn withdrew(&mut self, event: &Withdrew) {
        self.courses.remove(&event.course);
    }
}

/// Defines a course, or changes its capacity.
#[command]
pub struct DefineCourse {
    pub course: String,
    pub capacity: u32,
}

#[decision]
fn define(command: &DefineCourse, #[model] seats: &Seats) -> Result<CourseDefined, Refused> {
    if command.capacity < seats.taken {
        return Err(Refused::SeatsAreTaken(seats.taken));
    }
    Ok(CourseDefined { course: command.course.clone(), capacity: command.capacity })
}

/// Enrols a student in all of these courses, or in none.
#[command]
pub struct Enrol {
    pub student_id: Uuid,
    #[validate(length(min = 1))]
    pub courses: BTreeSet<String>,
}

#[decision]
fn enrol(
    command: &Enrol,
    #[model] _student: &Student,
    #[model] timetable: &Timetable,
    #[model(course = command.courses.iter())] wanted: &[Seats],
) -> Result<Vec<Enrolled>, Refused> {
    if timetable.courses.len() + wanted.len() > COURSES_PER_STUDENT {
        return Err(Refused::TooManyCourses);
    }
    let take_seat = |seats: &Seats| {
        let course = seats.course.clone();
        match seats.capacity {
            None => Err(Refused::NoSuchCourse(course)),
            Some(_) if timetable.courses.contains(&course) => Err(Refused::AlreadyEnrolled(course)),
            Some(capacity) if seats.taken >= capacity => Err(Refused::Full(course)),
            Some(_) => Ok(Enrolled { course, student_id: command.student_id }),
        }
    };
    wanted.iter().map(take_seat).collect()
}

#[command]
pub struct Withdraw {
    pub student_id: Uuid,
    pub course: String,
}

#[decision]
fn withdraw(command: &Withdraw, #[model] timetable: &Timetable) -> Option<Withdrew> {
    let Withdraw { student_id, course } = command.clone();
    timetable.courses.contains(&course).then_some(Withdrew { course, student_id })
}
