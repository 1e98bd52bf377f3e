//! How long `cargo check` takes after one handler of a large program is edited.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::measure::{ROUNDS, median};
use crate::place::Store;
use crate::report::Row;
use crate::{Outcome, Pick};

const AGGREGATES: usize = 20;
/// Each has a command and an event.
const ACTIONS: usize = 5;

pub fn recheck(store: Store) -> Outcome<Row> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folder = Path::new(&std::env::var("BENCH_TARGET")?).join("large");
    std::fs::create_dir_all(folder.join("src"))?;
    let dewdrop = format!(
        "{{ path = {:?}, default-features = false, features = [\"validation\"] }}",
        root.join("dewdrop")
    );
    std::fs::write(
        folder.join("Cargo.toml"),
        format!(
            "[workspace]\n[package]\nname = \"large\"\nedition = \"2024\"\n[dependencies]\ndewdrop = {dewdrop}\n"
        ),
    )?;
    std::fs::copy(root.join("Cargo.lock"), folder.join("Cargo.lock"))?;
    let mut seconds = Vec::new();
    for _ in 0..=ROUNDS {
        let modules = (0..AGGREGATES).map(|number| {
            module(number, if number == 7 { fastrand::u32(100_000..1_000_000) } else { 1 })
        });
        std::fs::write(folder.join("src/lib.rs"), modules.collect::<String>())?;
        let started = Instant::now();
        let checked =
            Command::new("cargo").args(["check", "--quiet"]).current_dir(&folder).output()?;
        if !checked.status.success() {
            return Err(String::from_utf8_lossy(&checked.stderr).into());
        }
        seconds.push(started.elapsed().as_secs_f64());
        eprint!(".");
    }
    // The first check builds the dependencies.
    let seconds = median(seconds.split_off(1));
    let note = format!(
        "{} messages and {AGGREGATES} aggregates re-check in {seconds:.2} s",
        2 * ACTIONS * AGGREGATES
    );
    Ok(Row {
        workload: Pick::Compile,
        store,
        dewdrop: 1.0 / seconds,
        peer: None,
        limit: None,
        spread: None,
        note,
    })
}

/// One aggregate with its messages. `edit` stands in the body of its first event handler.
fn module(number: usize, edit: u32) -> String {
    let (mut messages, mut handlers) = (String::new(), String::new());
    for action in 0..ACTIONS {
        let (name, factor) = (format!("{number}x{action}"), if action == 0 { edit } else { 1 });
        messages += &format!(
            "#[command] pub struct Do{name} {{ #[aggregate_id] pub id: Uuid, #[validate(range(min = 1))] pub amount: i64, pub note: String }}\n\
             #[event] pub struct Did{name} {{ #[aggregate_id] pub id: Uuid, pub amount: i64, pub note: String }}\n"
        );
        handlers += &format!(
            "#[command_handler] fn do{action}(&self, c: &Do{name}) -> Result<Did{name}, String> {{ Ok(Did{name} {{ id: c.id, amount: c.amount, note: c.note.clone() }}) }}\n\
             #[event_handler] fn did{action}(&mut self, e: &Did{name}) {{ self.total += e.amount * {factor}; }}\n"
        );
    }
    format!(
        "pub mod m{number} {{\nuse dewdrop::prelude::*;\n{messages}\
         #[aggregate] #[derive(Default)] pub struct Thing{number} {{ #[aggregate_id] id: Uuid, total: i64 }}\n\
         #[aggregate] impl Thing{number} {{\n{handlers}}}\n}}\n"
    )
}
