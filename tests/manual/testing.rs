//! The manual's tests of the README's program, and that program run.

include!(concat!(env!("OUT_DIR"), "/readme.rs"));
include!(concat!(env!("OUT_DIR"), "/testing.rs"));
include!(concat!(env!("OUT_DIR"), "/lock_file.rs"));

#[test]
fn the_readme_prints_its_balance() {
    let folder = tempfile::tempdir().unwrap();
    let mut readme = std::process::Command::new(env!("CARGO_BIN_EXE_readme"));
    let printed =
        String::from_utf8(readme.current_dir(folder.path()).output().unwrap().stdout).unwrap();
    assert_eq!(printed.split_once(' ').unwrap().1, "has 70\n");
}
