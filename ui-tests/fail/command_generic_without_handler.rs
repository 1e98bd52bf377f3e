use dewdrop::prelude::*;

async fn send<C: dewdrop::Command>(app: &Dewdrop, command: C) {
    let _ = app.execute_command(command);
}

fn main() {}
