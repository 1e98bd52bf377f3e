use dewdrop::prelude::*;

#[command]
struct Ring(#[aggregate_id] u8);

#[event]
struct Rang;

#[aggregate]
#[derive(Default)]
struct Bell(#[aggregate_id] u8);

#[command_handler]
fn ring(_: &Bell, _: &Ring) -> Rang {
    let id = 1 +;
    Rang
}

async fn call(app: &Dewdrop) -> bool {
    app.execute_command(Ring(1)).await.is_ok()
}

fn main() {}
