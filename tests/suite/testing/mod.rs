//! The testkit itself.

mod fixture;
