use dewdrop::prelude::*;

struct Ask;

async fn call(app: Dewdrop) {
    let _ = app.execute_query(Ask).await;
}

fn main() {}
