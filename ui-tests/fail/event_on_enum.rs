use dewdrop::prelude::*;

#[event]
enum DoorEvent {
    Opened,
    Shut,
}

fn main() {}
