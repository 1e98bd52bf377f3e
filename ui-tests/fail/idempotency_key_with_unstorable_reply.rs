use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
}

#[derive(serde::Serialize)]
struct Token;

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Account {
    #[command_handler]
    fn open(&self, _: &Open) -> Reply<Token, ()> {
        Reply::new(Token, ())
    }
}

fn call(app: Dewdrop) {
    let _ = app.execute_command(Open { id: 1 }).idempotency_key("k");
}

fn main() {}
