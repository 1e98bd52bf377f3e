//! Each rule, given the events that it rests on.

use dewdrop::prelude::*;
use dewdrop_testkit::Fixture;

use crate::enrolment::{CourseDefined, Enrol, Enrolled, Refused, Withdrew};
use crate::invoices::{InvoiceIssued, IssueInvoice};
use crate::students::{ChangeEmail, EmailClaimed, EmailReleased, Leave, SignUp, Student};

const ANN: Uuid = Uuid::from_u128(1);
const BOB: Uuid = Uuid::from_u128(2);

fn claimed(student_id: Uuid, email: &str) -> EmailClaimed {
    EmailClaimed { student_id, email: email.into() }
}

fn enrolled(student_id: Uuid, course: &str) -> Enrolled {
    Enrolled { course: course.into(), student_id }
}

fn enrol(student_id: Uuid, courses: &[&str]) -> Enrol {
    Enrol { student_id, courses: courses.iter().map(|&course| course.into()).collect() }
}

/// Two students, and four courses with one seat each.
fn school() -> Fixture {
    let courses =
        ["A", "B", "C", "D"].map(|course| CourseDefined { course: course.into(), capacity: 1 });
    Fixture::new().given(courses).given((claimed(ANN, "ann@x.org"), claimed(BOB, "bob@x.org")))
}

#[test]
fn a_student_gets_all_courses_or_none() {
    school()
        .given(enrolled(BOB, "B"))
        .when(enrol(ANN, &["A", "B"]))
        .then_rejected(Refused::Full("B".into()))
        .then_no_events()
        .and()
        .given(Withdrew { course: "B".into(), student_id: BOB })
        .when(enrol(ANN, &["A", "B"]))
        .then_events([enrolled(ANN, "A"), enrolled(ANN, "B")]);
}

#[test]
fn a_student_has_a_limit() {
    school()
        .given([enrolled(ANN, "A"), enrolled(ANN, "B")])
        .when(enrol(ANN, &["C", "D"]))
        .then_rejected(Refused::TooManyCourses);
}

#[test]
fn an_address_is_unique_in_any_case_until_it_is_given_up() {
    let change = || ChangeEmail { student_id: BOB, email: "Ann@X.org".into() };
    let released = EmailReleased { student_id: BOB, email: "bob@x.org".into() };
    school()
        .when(change())
        .then_rejected("that address is taken")
        .and()
        .given_command(Leave { student_id: ANN })
        .when(change())
        .then_events_in::<Student>(BOB, (released, claimed(BOB, "Ann@X.org")))
        .and()
        .when(SignUp { student_id: Uuid::from_u128(3), email: "BOB@x.org".into() })
        .then_success();
}

#[test]
fn invoice_numbers_have_no_gaps() {
    let earlier = |year, number| InvoiceIssued { year, number, student_id: ANN, cents: 1 };
    school()
        .given((enrolled(ANN, "A"), earlier(2031, 1), earlier(2030, 77)))
        .when(IssueInvoice { student_id: BOB, year: 2031 })
        .then_rejected("the student takes no course")
        .and()
        .when(IssueInvoice { student_id: ANN, year: 2031 })
        .then_reply(2);
}

#[test]
fn stored_shapes_stay_readable() {
    dewdrop_testkit::assert_schema(Dewdrop::builder(), "dewdrop.lock");
}
