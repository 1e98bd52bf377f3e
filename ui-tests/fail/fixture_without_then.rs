use dewdrop::prelude::*;

use dewdrop_testkit::Fixture;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
}

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Account {
    #[command_handler]
    fn open(&self, _: &Open) -> Opened {
        Opened { id: self.id }
    }
}

#[deny(unused_must_use)]
fn test() {
    Fixture::new().when(Open { id: 1 });
}

fn main() {}
