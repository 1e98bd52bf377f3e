//! A field may become personal, and then has to stay so.

use crate::support::{LockFile, program};

macro_rules! release {
    ($module:ident, $email:ty) => {
        mod $module {
            use crate::support::prelude::*;

            #[event]
            pub struct Joined {
                email: $email,
            }
        }
    };
}

release!(plain, Vec<String>);
release!(sealed, Vec<dewdrop::Personal<String>>);
release!(retyped, Vec<dewdrop::Personal<u32>>);

#[test]
fn the_file_knows_what_is_personal() {
    let lock = LockFile::of("schema::personal::plain");
    lock.check(program("schema::personal::sealed")).unwrap();
    assert!(lock.text().contains("personal"), "{}", lock.text());
    let failure = lock.check(program("schema::personal::plain")).unwrap_err();
    assert!(failure.contains("Keep it a `Personal`"), "{failure}");
    assert!(lock.check(program("schema::personal::retyped")).unwrap_err().contains("email"));
}
