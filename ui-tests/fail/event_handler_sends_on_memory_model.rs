use dewdrop::prelude::*;

#[event]
struct Rang;

#[read_model]
#[stream(Rang)]
#[derive(Default)]
struct Rings;

#[read_model]
impl Rings {
    #[event_handler]
    fn rang(&mut self, _: &Rang, context: &EventContext) {
        context.publish(Rang);
    }
}

fn main() {}
