//! One program for several shops: `cargo run -p tenants`. It works in a temporary folder.

use dewdrop::prelude::*;
use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

#[command]
struct Sell(#[aggregate_id] u32, i64);

#[event]
struct Sold(i64);

#[aggregate]
#[derive(Default)]
struct Till(#[aggregate_id] u32);

#[aggregate]
impl Till {
    #[command_handler]
    fn sell(&self, command: &Sell) -> Sold {
        Sold(command.1)
    }
}

/// The takings, and how many of the rows came from a replay.
struct GetTakings;

#[read_model(name = "takings")]
#[stream(Till)]
#[derive(Default)]
struct Takings;

#[read_model]
impl Takings {
    #[setup_handler]
    fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch("CREATE TABLE IF NOT EXISTS sales (amount INTEGER, replayed INTEGER)")
    }

    #[reset_handler]
    fn empty(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch("DELETE FROM sales")
    }

    #[event_handler]
    fn sold(
        &self,
        event: &Sold,
        context: &EventContext,
        sql: &SqliteTransaction,
    ) -> rusqlite::Result<()> {
        sql.execute("INSERT INTO sales VALUES (?1, ?2)", (event.0, context.is_replay())).map(drop)
    }

    #[query_handler]
    fn takings(&self, _: &GetTakings, sql: &SqliteConnection) -> rusqlite::Result<(i64, i64)> {
        sql.query_row("SELECT sum(amount), sum(replayed) FROM sales", [], |row| row.try_into())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = std::env::temp_dir().join(format!("tenants-{}", Uuid::now_v7()));
    let url = format!("sqlite://{}/{{tenant}}.db", folder.display());
    let app = Dewdrop::builder().store(url).tenants(["acme", "globex"]).start().await?;
    app.tenant("acme")?.execute_command(Sell(1, 10)).await?;
    app.execute_command(Sell(1, 20)).metadata("tenantId", "globex").await?;

    app.create_tenant("initech").await?;
    app.tenant("initech")?.execute_command(Sell(1, 30)).await?;

    app.processor("takings")?.caught_up().await?;
    app.processor("takings@globex")?.reset().await?;
    for tenant in app.tenants() {
        let (takings, replayed) = app.tenant(&tenant)?.execute_query(GetTakings).await??;
        println!("{tenant} took {takings}; {replayed} rebuilt");
    }
    app.shutdown().await?;
    Ok(std::fs::remove_dir_all(folder)?)
}

#[test]
fn stored_shapes_stay_readable() {
    dewdrop_testkit::assert_schema(Dewdrop::builder(), "dewdrop.lock");
}
