//! What the macros accept and refuse.
//!
//! `pass/` holds valid but unusual code. It is part of this library so that the strictest lints see
//! what is generated. `fail/` holds one mistake in each file, beside the error that it must give.

#![deny(warnings, missing_docs, missing_debug_implementations, unreachable_pub, clippy::pedantic)]
#![forbid(unsafe_code)]

#[path = "pass/decisions.rs"]
pub mod decisions;
#[path = "pass/hygiene.rs"]
pub mod hygiene;
#[path = "pass/limits.rs"]
pub mod limits;
#[cfg(feature = "validation")]
#[path = "pass/ordinary_rust.rs"]
pub mod ordinary_rust;
#[path = "pass/own_derives.rs"]
pub mod own_derives;
#[path = "pass/views.rs"]
pub mod views;

#[test]
fn each_mistake_gives_its_error() {
    trybuild::TestCases::new().compile_fail("fail/*.rs");
}

#[test]
fn each_mistake_gives_one_error() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fail"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    for path in files.filter(|path| path.extension().is_some_and(|extension| extension == "stderr"))
    {
        let output = std::fs::read_to_string(&path).unwrap();
        assert_eq!(
            output.lines().filter(|line| line.starts_with("error")).count(),
            1,
            "{}",
            path.display()
        );
    }
}
