use dewdrop::prelude::*;

#[query]
struct Ask {
    id: u32,
}

#[read_model]
#[stream(name = "Account", stream_type = Aggregate)]
#[derive(Default)]
struct View;

#[read_model]
impl View {
    #[query_handler]
    fn ask(&self, _: &Ask) {}
}

fn main() {}
