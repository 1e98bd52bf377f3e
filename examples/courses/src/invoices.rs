//! The invoices of a year are numbered from 1, with no gap and no repeat.

use dewdrop::prelude::*;

use crate::enrolment::Timetable;

const CENTS_PER_COURSE: u64 = 12_000;

#[command]
pub struct IssueInvoice {
    pub student_id: Uuid,
    pub year: u16,
}

#[event]
pub struct InvoiceIssued {
    #[tag]
    pub year: u16,
    pub number: u32,
    pub student_id: Uuid,
    pub cents: u64,
}

#[decision_model]
#[derive(Default)]
struct Numbering {
    #[tag]
    year: u16,
    last: u32,
}

#[decision_model]
impl Numbering {
    #[event_handler]
    fn issued(&mut self, event: &InvoiceIssued) {
        self.last = event.number;
    }
}

/// A refusal stores nothing, so it uses up no number.
#[decision]
fn issue(
    &IssueInvoice { student_id, year }: &IssueInvoice,
    #[model] numbering: &Numbering,
    #[model] timetable: &Timetable,
) -> Result<Reply<u32, InvoiceIssued>, &'static str> {
    if timetable.courses.is_empty() {
        return Err("the student takes no course");
    }
    let number = numbering.last + 1;
    let cents = CENTS_PER_COURSE * timetable.courses.len() as u64;
    Ok(Reply::new(number, InvoiceIssued { year, number, student_id, cents }))
}
