//! The example as a person runs it. The suite's `http::example` relies on this file too: `cargo test`
//! builds a package's binary only if the package has an integration test.

use std::path::Path;
use std::process::{Command, Output};

fn run(folder: &Path, store: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_bank"))
        .current_dir(folder)
        .env("DEWDROP_STORE", store)
        .output()
        .unwrap()
}

#[test]
fn a_second_run_finds_the_first_ones_data() {
    let folder = tempfile::tempdir().unwrap();
    for (store, file) in [("", "dewdrop.db"), ("sqlite://data/bank.db", "data/bank.db")] {
        for earlier in ["0 accounts holding 0.", "2 accounts holding 320."] {
            let printed = String::from_utf8(run(folder.path(), store).stdout).unwrap();
            assert!(printed.starts_with(&format!("From earlier runs: {earlier}")), "{printed}");
            assert!(
                printed.contains("refused, the account is 430 short")
                    && printed
                        .contains("Checking  Ada Lovelace    120\n  Savings   Ada Lovelace    200")
                    && printed.contains("statement reads [100, -30, 50]")
                    && printed.matches("(mail) Welcome, Ada Byron!").count() == 1
            );
        }
        assert!(folder.path().join(file).exists());
    }
    let wrong = run(folder.path(), "bank.db");
    assert!(
        !wrong.status.success() && String::from_utf8_lossy(&wrong.stderr).contains("no scheme")
    );
}
