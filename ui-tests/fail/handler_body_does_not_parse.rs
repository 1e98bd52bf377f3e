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
        let _id = self.;
        Rang
    }

    #[event_handler]
    fn rang(&mut self, _: &Rang) {}
}

async fn call(app: &Dewdrop) -> bool {
    app.execute_command(Ring(1)).await.is_ok()
}

fn main() {}
