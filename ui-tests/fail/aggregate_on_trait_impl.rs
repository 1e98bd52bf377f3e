use dewdrop::prelude::*;

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Drop for Account {
    fn drop(&mut self) {}
}

fn main() {}
