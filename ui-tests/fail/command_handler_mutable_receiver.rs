use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Account {
    #[command_handler]
    fn open(&mut self, _: &Open) {}
}

async fn call(app: Dewdrop) {
    let _ = app.execute_command(Open { id: 1 }).await;
}

fn main() {}
