//! The file itself: when it is written, the variables, and files that are damaged.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{LockFile, program};

mod v1 {
    use crate::support::prelude::*;

    #[event]
    struct Noted {
        amount: u32,
        note: Option<String>,
    }

    #[event]
    struct Other(u8);
}

/// A safe change.
mod v2 {
    use crate::support::prelude::*;

    #[event]
    struct Noted {
        amount: u64,
        note: Option<String>,
    }

    #[event]
    struct Other(u8);
}

/// Three unsafe changes.
mod v3 {
    use crate::support::prelude::*;

    #[event]
    struct Noted {
        amount: u8,
    }
}

/// An upcaster that leaves a field behind.
mod v4 {
    use crate::support::prelude::*;

    #[event_shape]
    struct First {
        amount: u32,
    }

    #[event(version = 2)]
    struct Noted {
        amount: u32,
    }

    #[upcaster(event = Noted, from = 1)]
    fn without_note(old: First) -> Noted {
        Noted { amount: old.amount }
    }

    #[event]
    struct Other(u8);
}

const V1: &str = concat!(module_path!(), "::v1");
const V2: &str = concat!(module_path!(), "::v2");
const V3: &str = concat!(module_path!(), "::v3");
const V4: &str = concat!(module_path!(), "::v4");

/// The process that `run` starts.
#[test]
#[ignore = "other tests start it, with variables of their own"]
fn worker() {
    if let (Ok(module), Ok(path)) =
        (std::env::var("DEWDROP_TEST_MODULE"), std::env::var("DEWDROP_TEST_FILE"))
    {
        dewdrop_testkit::assert_schema(program(&module), path);
    }
}

fn child(test: &str, variables: &[(&str, &str)]) -> Result<(), String> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([test, "--exact", "--ignored"]);
    command.env_remove("CI").env_remove("DEWDROP_LOCK").envs(variables.iter().copied());
    let output = command.output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(said.contains("running 1 test"), "{said}");
    if output.status.success() { Ok(()) } else { Err(said) }
}

/// Runs `assert_schema` in a process that has these variables.
fn run(module: &str, path: &Path, variables: &[(&str, &str)]) -> Result<(), String> {
    let own = [("DEWDROP_TEST_MODULE", module), ("DEWDROP_TEST_FILE", path.to_str().unwrap())];
    child("file::worker", &[&own, variables].concat())
}

const CI: (&str, &str) = ("CI", "true");
const OVERWRITE: (&str, &str) = ("DEWDROP_LOCK", "overwrite");

#[test]
fn a_missing_file_is_written_unless_ci_is_set() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("locks/dewdrop.lock");
    let said = run(V1, &path, &[CI]).unwrap_err();
    assert!(said.contains("is missing") && said.contains("commit the file"), "{said}");
    assert!(said.contains(concat!("panicked at ", file!())), "{said}");
    assert!(!path.exists());
    run(V1, &path, &[]).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), LockFile::of(V1).text());
    assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
}

#[test]
fn a_safe_change_updates_the_file_in_ci_too() {
    let lock = LockFile::of(V1);
    run(V2, &lock.path, &[CI]).unwrap();
    assert_eq!(lock.text(), LockFile::of(V2).text());
}

#[test]
fn every_problem_is_listed_and_an_overwrite_accepts_them() {
    let lock = LockFile::of(V1);
    let said = run(V3, &lock.path, &[]).unwrap_err();
    for part in ["`amount` was `u32`", "`note` is no longer read", "`Other` is gone", "=overwrite"]
    {
        assert!(said.contains(part), "{said}");
    }
    let misspelt = run(V3, &lock.path, &[("DEWDROP_LOCK", "1")]).unwrap_err();
    assert!(misspelt.contains("set it to `overwrite`"), "{misspelt}");
    run(V3, &lock.path, &[OVERWRITE]).unwrap();
    assert_eq!(lock.text(), LockFile::of(V3).text());
}

#[test]
fn an_overwrite_replaces_a_damaged_file() {
    let lock = LockFile::new();
    fs::write(&lock.path, "<<<<<<< ours").unwrap();
    run(V1, &lock.path, &[OVERWRITE, CI]).unwrap();
    assert_eq!(lock.text(), LockFile::of(V1).text());
}

#[tokio::test]
#[ignore = "another test starts it, with variables of its own"]
async fn worker_with_settings() {
    let settings = tempfile::NamedTempFile::new().unwrap();
    let builder = program(V1).store("memory://").config_file(settings.path());
    builder.start().await.unwrap().shutdown().await.unwrap();
}

#[test]
fn an_application_does_not_take_the_variable_for_a_setting() {
    child("file::worker_with_settings", &[OVERWRITE]).unwrap();
}

#[test]
fn a_new_upcaster_may_drop_a_field_and_the_file_says_so() {
    let lock = LockFile::of(V1);
    for _ in 0..2 {
        lock.check(program(V4)).unwrap();
        assert!(lock.text().contains("  upcaster 1 drops note\n"), "{}", lock.text());
    }
}

#[test]
fn a_retired_event_keeps_its_name_from_other_data() {
    let lock = LockFile::of(V1);
    let without_noted = program(V1).exclude(V1).retired(["Noted", "Other"]);
    lock.check(without_noted).unwrap();
    let said = lock.check(program(V3).retired(["Other"])).unwrap_err();
    assert!(said.contains("`amount` was `u32`") && !said.contains("Other"), "{said}");
}

#[test]
fn files_as_editors_save_them_are_read_and_left_alone() {
    let lock = LockFile::of(V1);
    let text = lock.text();
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let variants = [
        text.replace('\n', "\r\n"),
        text.replace('\n', "\r"),
        text.replace('\n', " \n\n# a remark\n"),
        text.replace("  ", "\t"),
        format!("\u{feff}{text}"),
        text.trim_end().to_owned(),
    ];
    for bytes in variants.map(String::into_bytes).into_iter().chain([utf16]) {
        fs::write(&lock.path, &bytes).unwrap();
        lock.check(program(V1)).unwrap();
        assert_eq!(fs::read(&lock.path).unwrap(), bytes);
        assert!(lock.check(program(V3)).unwrap_err().contains("`amount` was `u32`"));
    }
}

#[test]
fn a_damaged_file_is_refused_with_the_cause() {
    let lock = LockFile::of(V1);
    let text = lock.text();
    let with_amount = |shape: &str| text.replace("amount: u32", &format!("amount: {shape}"));
    let stairs: String = (0..300).map(|depth| " ".repeat(depth) + "a\n").collect();
    let damaged = [
        (String::new(), "it is empty"),
        ("{}".to_owned(), "starts with `format 1`"),
        (text.replace("format 1", "format 2"), "reads format 1"),
        (text.replace("event Other", "=======\nevent Other"), "merge conflict"),
        (text.replace("event Other", "event Noted"), "twice"),
        (text.replace("event Other", "evnt Other"), "line 10"),
        (text.replace("version 1: u8", "version 0: u8"), "out of order"),
        (text.replace("  version 1: u8\n", ""), "lacks its indented line `version`"),
        (text.replace("    note", "   note"), "indentation"),
        (text.replace("    note", "      note"), "indented too far"),
        (text.repeat(2), "after the line `end`"),
        (with_amount("u33"), "expected a shape"),
        (with_amount("#1"), "not inside"),
        (with_amount("“u32”"), "ASCII"),
        (with_amount("array 99999 of array 99999 of u8"), "too long"),
        (with_amount(&("list of ".repeat(100_000) + "u8")), "too deeply"),
        (stairs, "too deeply"),
        (text.clone() + &"\n".repeat(16 << 20), "16 MiB"),
    ];
    let damaged = damaged.map(|(text, cause)| (text.into_bytes(), cause));
    for (bytes, cause) in damaged.into_iter().chain([(b"format 1\n\xe9".into(), "line 2 is not")]) {
        fs::write(&lock.path, bytes).unwrap();
        let said = lock.check(program(V1)).unwrap_err();
        assert!(said.starts_with("cannot read the lock file") && said.contains(cause), "{said}");
    }
}

#[test]
fn a_file_that_is_cut_short_anywhere_is_refused() {
    let lock = LockFile::of(V1);
    let text = lock.text();
    for length in 0..text.trim_end().len() {
        fs::write(&lock.path, &text[..length]).unwrap();
        assert!(lock.check(program(V1)).unwrap_err().starts_with("cannot read the lock file"));
    }
}

#[test]
fn a_file_with_any_line_missing_gives_a_verdict_or_a_cause() {
    let (lock, text) = (LockFile::new(), include_str!("usual.lock"));
    for skipped in 0..text.lines().count() {
        let kept = text.lines().enumerate().filter(|(index, _)| *index != skipped);
        fs::write(&lock.path, kept.map(|(_, line)| [line, "\n"].concat()).collect::<String>())
            .unwrap();
        let said = lock.check(program(V1)).unwrap_err();
        assert!(
            said.starts_with("cannot read the lock") || said.starts_with("stored data"),
            "{said}"
        );
    }
}

#[test]
fn a_folder_is_not_a_lock_file() {
    let folder = tempfile::tempdir().unwrap();
    assert!(run(V1, folder.path(), &[]).unwrap_err().contains("it is not a file"));
    assert!(run(V1, folder.path(), &[OVERWRITE]).unwrap_err().contains("cannot write"));
}
