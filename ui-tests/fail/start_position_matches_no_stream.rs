use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

#[read_model]
impl View {
    #[stream_start_position(name = "Acount")]
    fn resume(&self) -> Option<Position> {
        None
    }
}

fn main() {}
