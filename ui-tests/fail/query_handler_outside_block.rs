use dewdrop::prelude::*;

struct Ask;

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

impl View {
    #[query_handler]
    fn ask(&self, _: &Ask) {}
}

fn main() {}
