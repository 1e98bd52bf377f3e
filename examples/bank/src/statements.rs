//! Each account's statement, in a SQL table.

use dewdrop::prelude::*;
use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

use crate::accounts::{Account, FundsAdded, FundsWithdrawn};

/// The amounts that went in and out, oldest first.
pub struct GetStatement {
    pub account_id: Uuid,
}

#[read_model(name = "statements")]
#[stream(Account)]
#[derive(Default)]
pub struct Statements;

#[read_model]
impl Statements {
    #[setup_handler]
    fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch(
            "CREATE TABLE IF NOT EXISTS statement \
             (account TEXT, line INTEGER, amount INTEGER NOT NULL, PRIMARY KEY (account, line))",
        )
    }

    #[reset_handler]
    fn empty(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch("DELETE FROM statement")
    }

    #[event_handler]
    fn added(
        &self,
        event: &FundsAdded,
        context: &EventContext,
        sql: &SqliteTransaction,
    ) -> rusqlite::Result<()> {
        add_line(sql, event.account_id, context, event.amount)
    }

    #[event_handler]
    fn withdrawn(
        &self,
        event: &FundsWithdrawn,
        context: &EventContext,
        sql: &SqliteTransaction,
    ) -> rusqlite::Result<()> {
        add_line(sql, event.account_id, context, -event.amount)
    }

    #[query_handler]
    fn statement(
        &self,
        query: &GetStatement,
        sql: &SqliteConnection,
    ) -> rusqlite::Result<Vec<i64>> {
        let mut lines =
            sql.prepare("SELECT amount FROM statement WHERE account = ?1 ORDER BY line")?;
        lines.query_map([query.account_id.to_string()], |row| row.get(0))?.collect()
    }
}

fn add_line(
    sql: &SqliteTransaction,
    account: Uuid,
    context: &EventContext,
    amount: i64,
) -> rusqlite::Result<()> {
    let values = (account.to_string(), context.revision().cast_signed(), amount);
    sql.execute("INSERT INTO statement VALUES (?1, ?2, ?3)", values).map(drop)
}
