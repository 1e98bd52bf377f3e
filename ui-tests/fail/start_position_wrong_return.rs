use dewdrop::prelude::*;

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View;

#[read_model]
impl View {
    #[stream_start_position(name = "Account")]
    fn resume(&self) -> u64 {
        0
    }
}

fn main() {}
