use dewdrop::prelude::*;

#[command]
struct Ring(#[aggregate_id] u8);

#[event]
struct Rang;

#[aggregate]
#[derive(Default)]
struct Bell(#[aggregate_id] u8);

#[aggregate]
impl Bell {
    #[command_handler]
    fn ring(&self, _: &Ring) -> Rang {
        Rang
    }

    #[event_handler]
    fn rang(&mut self, _: , _: &EventContext) {}
}

fn main() {}
