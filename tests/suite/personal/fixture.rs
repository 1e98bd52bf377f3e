//! The testkit compares personal values, and erases them.

use dewdrop::Personal;
use dewdrop_testkit::Fixture;

use super::members::{MEMBERS, Named, Roll, name};
use crate::support::{assert_mentions, scan};

fn named(member: &str, name: &str) -> Named {
    Named { member_id: member.into(), name: Personal::new(member, name.into()) }
}

#[test]
fn events_are_compared_by_value() {
    let when = || Fixture::with(scan(MEMBERS)).when(name("a", "Ann"));
    when().then_events(named("a", "Ann")).then_reply(Personal::new("a", "Ann".into()));
    for wrong in [named("a", "Eve"), Named { member_id: "a".into(), name: Personal::default() }] {
        let check = std::panic::AssertUnwindSafe(|| drop(when().then_events(wrong)));
        let panic = std::panic::catch_unwind(check).unwrap_err();
        assert_mentions(panic.downcast::<String>().unwrap(), &["Ann"]);
    }
}

#[test]
fn a_subject_is_erased_before_the_step_or_as_the_step() {
    Fixture::with(scan(MEMBERS))
        .given((named("a", "Ann"), named("b", "Bob"), named("c", "Cy")))
        .given_erased("a")
        .when_erased("b")
        .then_no_events()
        .then_query(Roll {}, ["-", "-", "Cy"].map(String::from).into());
}
