//! Tags are listed, and may change freely.

use crate::support::{LockFile, program};

mod v1 {
    use crate::support::prelude::*;

    #[event]
    pub struct Paid {
        #[tag]
        order_id: Uuid,
        payer: String,
    }
}

mod v2 {
    use crate::support::prelude::*;

    #[event]
    pub struct Paid {
        order_id: Uuid,
        #[tag(name = "account", with = str::trim)]
        payer: String,
    }

    #[command]
    struct Pay;

    #[decision]
    fn pay(_: &Pay) {}
}

#[test]
fn the_file_follows_an_events_tags() {
    let lock = LockFile::of("schema::tags::v1");
    assert!(lock.text().contains("event Paid\n  tag order_id\n"), "{}", lock.text());
    for _ in 0..2 {
        lock.check(program("schema::tags::v2")).unwrap();
        let text = lock.text();
        assert!(
            text.contains("event Paid\n  tag \"account from payer with str::trim\"\n  version"),
            "{text}"
        );
        assert!(text.contains("command Pay\n"), "{text}");
    }
}
