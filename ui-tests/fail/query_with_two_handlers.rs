use dewdrop::prelude::*;

struct Ask;

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

#[read_model]
impl View {
    #[query_handler]
    fn ask(&self, _: &Ask) {}

    #[query_handler]
    fn ask_again(&self, _: &Ask) {}
}

fn main() {}
