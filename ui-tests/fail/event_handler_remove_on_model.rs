use dewdrop::prelude::*;

#[creation_event]
struct Opened {
    #[aggregate_id]
    id: u32,
}

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

#[read_model]
impl View {
    #[event_handler(remove)]
    fn opened(&mut self, _: &Opened) {}
}

fn main() {}
