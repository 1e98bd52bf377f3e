//! The lock file: what a program stores, and whether a later program can still read it.
//!
//! Invariant: the file changes only to describe a program that reads all that the file described
//! before, unless the user asks to overwrite it.

mod changes;
mod compare;
mod file;
mod lines;
mod lock;
mod parse;
mod problem;
mod program;
mod words;
mod write;

use std::path::Path;
use std::{env, thread};

use dewdrop_runtime::__private::schema::StoredProgram;
use dewdrop_runtime::Builder;

use self::lock::Lock;

/// Tracing and comparing recurse as deep as the user's types, within limits that fit this stack.
const STACK_BYTES: usize = 64 << 20;
const OVERWRITE: &str = "DEWDROP_LOCK=overwrite";

/// Checks that the program can read whatever its earlier releases have stored, as the lock file at
/// `path` describes it.
///
/// ```no_run
/// # use dewdrop_runtime::Dewdrop;
/// dewdrop_testkit::assert_schema(Dewdrop::builder(), "dewdrop.lock");
/// ```
///
/// The file has every stored name, version and shape of the components that `builder` selects.
/// Commit it. A change that stored data survives updates it, and a missing file is written unless
/// the variable `CI` is set. No store is opened, and no handler runs.
///
/// # Panics
/// If stored data would not survive a change. The message lists each problem with its remedy, and
/// the file stays as it was. `DEWDROP_LOCK=overwrite` accepts the change.
///
/// It also panics if the components do not fit together, if the file is damaged or cannot be
/// written, or if the file is missing and `CI` is set.
#[track_caller]
pub fn assert_schema(builder: Builder, path: impl AsRef<Path>) {
    if let Err(message) = check(builder, path.as_ref()) {
        panic!("{message}");
    }
}

fn check(builder: Builder, path: &Path) -> Result<(), String> {
    let may_overwrite = match env::var_os("DEWDROP_LOCK").filter(|value| !value.is_empty()) {
        None => false,
        Some(value) if value == "overwrite" => true,
        Some(value) => {
            return Err(format!("DEWDROP_LOCK is {value:?}; set it to `overwrite`, or unset it"));
        }
    };
    let program = StoredProgram::of(builder).map_err(|error| error.to_string())?;
    thread::scope(|scope| {
        let worker = thread::Builder::new().name("assert_schema".into()).stack_size(STACK_BYTES);
        let worker = worker.spawn_scoped(scope, || update(&program, path, may_overwrite));
        let worker =
            worker.map_err(|error| format!("cannot start a thread for tracing: {error}"))?;
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn update(program: &StoredProgram, path: &Path, may_overwrite: bool) -> Result<(), String> {
    let shown = path.display();
    let locked =
        match file::read(path).and_then(|text| text.as_deref().map(parse::lock).transpose()) {
            Ok(locked) => locked,
            Err(_) if may_overwrite => None,
            Err(cause) => {
                return Err(format!(
                    "cannot read the lock file {shown}: {cause}. Restore it from version control. \
                 `{OVERWRITE}` writes a new one, which checks nothing against the old"
                ));
            }
        };
    let is_ci = env::var_os("CI").is_some_and(|value| !value.is_empty());
    if locked.is_none() && is_ci && !may_overwrite {
        return Err(format!(
            "the lock file {shown} is missing, and is not written while `CI` is set. Run this test \
             without `CI`, and commit the file"
        ));
    }
    let empty = Lock::new();
    let old = locked.as_ref().unwrap_or(&empty);
    let (new, problems) = changes::apply(old, &program::trace(program, old), &program.retired);
    if !problems.is_empty() && !may_overwrite {
        let list: String = problems.iter().map(|problem| format!("- {problem}\n")).collect();
        return Err(format!(
            "stored data would not survive the changes since {shown} was written:\n\n{list}\n\
             If no store has such data, or it may be lost, accept the changes with `{OVERWRITE}`."
        ));
    }
    if locked.as_ref() == Some(&new) {
        return Ok(());
    }
    file::write(path, &write::lock(&new))
        .map_err(|cause| format!("cannot write the lock file {shown}: {cause}"))
}
