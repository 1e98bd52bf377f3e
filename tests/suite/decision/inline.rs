//! An inline read model joins a decision's transaction, also one that holds the log's lock.

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use dewdrop::sql::{SqliteTransaction, rusqlite};
use futures_util::future::join_all;

use super::school::*;
use crate::support::Backend;

on_store!(sqlite_file [] an_inline_model_refuses_one_decision_and_no_other);

#[read_model(inline)]
#[stream(Enrolled)]
#[derive(Default)]
struct Students;

#[read_model]
impl Students {
    #[setup_handler]
    fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch("CREATE TABLE IF NOT EXISTS students (id INTEGER PRIMARY KEY)")
    }

    #[reset_handler]
    fn empty(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch("DELETE FROM students")
    }

    #[event_handler]
    fn enrolled(&self, event: &Enrolled, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute("INSERT INTO students VALUES (?1)", [event.student]).map(drop)
    }
}

async fn an_inline_model_refuses_one_decision_and_no_other(backend: Backend) {
    let start = async || backend.builder(MODULE).scan(module_path!()).start().await.unwrap();
    let nodes = [start().await, start().await];
    define(&nodes[0], "a", 100).await;
    let calls = (0..60).map(|n| nodes[n as usize % 2].execute_command(enrol("a", n / 3)));
    let (stored, refused): (Vec<_>, Vec<_>) =
        join_all(calls).await.into_iter().partition(Result::is_ok);
    assert!(refused.into_iter().all(|one| failure(one).kind() == ErrorKind::Refused));
    let mut seats: Vec<_> = stored.into_iter().flatten().map(Committed::into_reply).collect();
    seats.sort_unstable();
    assert_eq!(seats, (1..=20).collect::<Vec<_>>());
}
