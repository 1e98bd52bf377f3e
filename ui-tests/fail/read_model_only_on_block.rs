use dewdrop::prelude::*;

struct Ask;

#[derive(Default)]
struct View;

#[read_model]
impl View {
    #[query_handler]
    fn ask(&self, _: &Ask) {}
}

fn main() {}
