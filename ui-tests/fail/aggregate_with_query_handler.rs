use dewdrop::prelude::*;

struct Ask;

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Account {
    #[query_handler]
    fn ask(&self, _: &Ask) {}
}

fn main() {}
