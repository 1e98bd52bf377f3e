//! `assert_schema`, and the lock file that it keeps.
//!
//! Each module named `v1`, `v2` or `v3` is one release of a program.

mod components;
mod enums;
mod fields;
mod file;
mod personal;
mod support;
mod tags;
mod types;
mod values;
mod versions;
