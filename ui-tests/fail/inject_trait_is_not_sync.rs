use dewdrop::prelude::*;

#[command]
struct Ring(#[aggregate_id] u8);

#[event]
struct Rang;

#[aggregate]
#[derive(Default)]
struct Bell(#[aggregate_id] u8);

trait Mailer {}

#[command_handler]
fn ring(_: &Bell, _: &Ring, _: Inject<dyn Mailer>) {}

fn main() {}
