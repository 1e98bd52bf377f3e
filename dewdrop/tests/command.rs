//! What the `dewdrop` command says of itself. The suite has its other tests, and relies on this
//! file: `cargo test` builds a package's binary only if the package has an integration test.

use std::process::Command;

#[test]
fn the_version_needs_no_store() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dewdrop"));
    let output = command.env_remove("DEWDROP_STORE").arg("--version").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let version = concat!("dewdrop ", env!("CARGO_PKG_VERSION"));
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim_end(), version);
}
