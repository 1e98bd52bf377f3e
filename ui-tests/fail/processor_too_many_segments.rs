use dewdrop::prelude::*;

#[event_processor(segments = 257)]
#[derive(Default)]
struct Mail;

fn main() {}
