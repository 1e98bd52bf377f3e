use dewdrop::prelude::*;

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Account {
    #[command_handler]
    fn open(&self) {}
}

fn main() {}
