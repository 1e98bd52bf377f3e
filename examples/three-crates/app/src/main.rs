//! An application whose messages, handlers and callers are three crates: `cargo run -p library`.

use dewdrop::prelude::*;
// A crate that the program never names is not linked, and its handlers would be missing.
use library_handlers as _;
use library_messages::{BooksOut, Lend};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), dewdrop::Error> {
    let app = Dewdrop::builder().store("memory://").scan("library_handlers").start().await?;
    let lend = Lend { isbn: "978-0".into() };
    app.execute_command(lend.clone()).await?;
    assert!(matches!(
        app.execute_command(lend).await,
        Err(CommandError::Rejected("the book is out"))
    ));
    let out = app.execute_query(BooksOut).await?;
    assert_eq!(out, ["978-0"]);
    println!("Books that are out: {out:?}");
    app.shutdown().await
}

#[test]
fn the_three_crates_work_together() {
    main().unwrap();
}

#[test]
fn stored_shapes_stay_readable() {
    dewdrop_testkit::assert_schema(Dewdrop::builder().scan("library_handlers"), "dewdrop.lock");
}
