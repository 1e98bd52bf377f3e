//! A library's messages, in a crate that has no handlers.

use event_sourcing::prelude::*;

/// Lends a book, unless it is out.
#[command]
pub struct Lend {
    /// The book.
    #[aggregate_id]
    pub isbn: String,
}

/// A book went out.
#[event]
pub struct Lent {
    /// The book.
    #[aggregate_id]
    pub isbn: String,
}

/// Asks which books are out.
pub struct BooksOut;
