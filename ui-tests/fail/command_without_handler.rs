use dewdrop::prelude::*;

#[command]
struct Open {
    #[aggregate_id]
    id: u32,
}

async fn call(app: Dewdrop) {
    let _ = app.execute_command(Open { id: 1 }).await;
}

fn main() {}
