//! A library's handlers. Nothing here is public.

use dewdrop::prelude::*;
use library_messages::{BooksOut, Lend, Lent};

#[aggregate]
#[derive(Default)]
struct Book {
    #[aggregate_id]
    isbn: String,
    is_out: bool,
}

#[aggregate]
impl Book {
    #[command_handler]
    fn lend(&self, _: &Lend) -> Result<Lent, &'static str> {
        if self.is_out { Err("the book is out") } else { Ok(Lent { isbn: self.isbn.clone() }) }
    }

    #[event_handler]
    fn lent(&mut self, _: &Lent) {
        self.is_out = true;
    }
}

#[read_model]
#[stream(Book)]
#[derive(Default)]
struct Loans(Vec<String>);

#[read_model]
impl Loans {
    #[event_handler]
    fn lent(&mut self, event: &Lent) {
        self.0.push(event.isbn.clone());
    }

    #[query_handler]
    fn out(&self, _: &BooksOut) -> Vec<String> {
        self.0.clone()
    }
}
