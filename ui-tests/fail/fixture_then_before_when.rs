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

fn test() {
    Fixture::new().given(Opened { id: 1 }).then_no_events();
}

fn main() {}
