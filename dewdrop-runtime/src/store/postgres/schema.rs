//! Creates or checks the schema.

use std::sync::Arc;

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error as DriverError};

use super::checkout::OnDrop;
use super::database::Database;
use super::statement::{Statements, once_more};
use crate::error::Error;
use crate::store::sql::{PURGED_PER_KEY, check_schema_version, no_store};
use crate::store::{OpenMode, StoreError};

/// The first with `plan_cache_mode`.
const LEAST_VERSION: i32 = 12;

/// The comment on `dewdrop_schema` where its schema is not Dewdrop's alone.
const SHARED_SCHEMA: &str = "The schema held other objects before this table.";

/// A function keeps its plans, and one that was made for an empty table has to stay good.
const FUNCTION_SETTINGS: &str = "SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off \
    SET plan_cache_mode = force_generic_plan SET lock_timeout = '20s'";

/// Fills in a file of definitions.
fn with_names(sql: &str, database: &Database) -> String {
    sql.replace("{settings}", FUNCTION_SETTINGS)
        .replace("{schema}", &database.schema)
        .replace("{lock}", &database.log_lock.to_string())
        .replace("{purged_per_key}", &PURGED_PER_KEY.to_string())
}

pub(super) async fn prepare(database: &Database, mode: OpenMode) -> Result<(), Error> {
    let named = database.named();
    if database.shares_connections()
        && let Some(version) = existing_version(database).await?
    {
        return check_schema_version(&named, Some(version));
    }
    let mut checkout = database.own_connection().await?;
    // Until it has succeeded, it may be inside a transaction.
    checkout.on_drop = OnDrop::Cancel;
    let outcome = database.in_time(find_or_create(&checkout.client, database, mode)).await;
    if outcome.is_ok() && checkout.check_replicated(database.place()).is_ok() {
        checkout.on_drop = OnDrop::Return;
    }
    let place = database.place();
    match outcome.map_err(|error| StoreError::Failed(error.to_string()))? {
        Found::Encoding(encoding) => Err(Error::configuration(format!(
            "the database on {place} has the encoding {encoding}; create one with UTF8"
        ))),
        Found::OldServer(version) => Err(Error::configuration(format!(
            "{place} has version {version}, and Dewdrop needs {LEAST_VERSION} or later; upgrade the server"
        ))),
        Found::Unfinished => Err(Error::store(format!(
            "{named} lacks its keys, as during a restore; start once that has succeeded"
        ))),
        Found::Nothing => Err(no_store(&named)),
        Found::Version(version) => check_schema_version(&named, Some(version)),
    }
}

/// Runs a file of definitions, unless its `table` is there. Nodes that come together take turns, by
/// a lock of their own, so that no append waits.
pub(super) async fn add(database: &Database, table: &str, file: &str) -> Result<(), StoreError> {
    let lock = database.log_lock ^ 1;
    let definitions = with_names(file, database);
    let sql = format!(
        "SELECT pg_advisory_xact_lock({lock}); DO $create$ BEGIN IF NOT EXISTS (SELECT FROM pg_class \
           WHERE relname = '{table}' AND relnamespace = '{}'::regnamespace) THEN {definitions} END IF; END $create$",
        database.schema
    );
    let mut single = database.for_write().await?;
    let client = Arc::clone(&single.checkout.client);
    single.commit(client.batch_execute(&sql)).await
}

/// Needs no connection of the store's own.
async fn existing_version(database: &Database) -> Result<Option<i64>, StoreError> {
    let table = format!("{}.dewdrop_schema", database.schema);
    // Not checked, since the check reads a table that may not exist yet.
    let look = async || {
        let mut checkout = database.connection().await?;
        let client = &checkout.client;
        let read = async {
            let exists = "SELECT WHERE to_regclass($1) IS NOT NULL";
            if client.query_typed(exists, &[(&table, Type::TEXT)]).await?.is_empty() {
                return Ok(None);
            }
            read_version(client, &database.schema).await
        };
        database.in_time(read).await.inspect_err(|_| checkout.on_drop = OnDrop::Cancel)
    };
    once_more(look).await
}

enum Found {
    /// One that cannot hold every id.
    Encoding(String),
    OldServer(i32),
    /// A restore loads the rows first, and makes the keys last.
    Unfinished,
    Nothing,
    Version(i64),
}

async fn find_or_create(
    client: &Client,
    database: &Database,
    mode: OpenMode,
) -> Result<Found, DriverError> {
    let schema = &database.schema;
    let name = &database.schema_name;
    let look = async || {
        let sql = "SELECT current_setting('server_encoding'), EXISTS (SELECT FROM pg_namespace WHERE nspname = $1), \
                   EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'dewdrop_schema')";
        let row = client.query_typed_one(sql, &[(name, Type::TEXT)]).await?;
        Ok::<(String, bool, bool), DriverError>((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))
    };
    let major = "SELECT current_setting('server_version_num')::int / 10000";
    let major: i32 = client.query_typed_one(major, &[]).await?.try_get(0)?;
    if major < LEAST_VERSION {
        return Ok(Found::OldServer(major));
    }
    let (encoding, _, has_tables) = look().await?;
    if !matches!(encoding.as_str(), "UTF8" | "SQL_ASCII") {
        return Ok(Found::Encoding(encoding));
    }
    if !has_tables && mode != OpenMode::Create {
        return Ok(Found::Nothing);
    }
    if !has_tables {
        let lock = database.log_lock;
        // Nodes that start together take turns, and all but the first find the work done.
        let begin = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '20s'";
        client.batch_execute(&format!("{begin}; SELECT pg_advisory_xact_lock({lock})")).await?;
        let (_, has_schema, has_tables) = look().await?;
        if !has_schema {
            client.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
        }
        if !has_tables {
            let is_used = "SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass \
                           AND refobjid = to_regnamespace($1) AND classid <> 'pg_default_acl'::regclass LIMIT 1";
            let was_used = name == "public"
                || !client.query_typed(is_used, &[(schema, Type::TEXT)]).await?.is_empty();
            client.batch_execute(&with_names(include_str!("schema.sql"), database)).await?;
            if was_used {
                let note = format!("COMMENT ON TABLE {schema}.dewdrop_schema IS '{SHARED_SCHEMA}'");
                client.batch_execute(&note).await?;
            }
        }
        client.batch_execute("COMMIT").await?;
    }
    Ok(read_version(client, schema).await?.map_or(Found::Unfinished, Found::Version))
}

/// `None` unless each table has its key.
async fn read_version(client: &Client, schema: &str) -> Result<Option<i64>, DriverError> {
    let sql = format!(
        "SELECT version FROM {schema}.dewdrop_schema WHERE version NOT IN (1, 2) OR 3 = (\
           SELECT count(DISTINCT indrelid) FROM pg_index JOIN pg_class c ON c.oid = indrelid \
           WHERE indisunique AND c.relnamespace = to_regnamespace($1) \
           AND c.relname IN ('dewdrop_events', 'dewdrop_keys', 'dewdrop_slots'))"
    );
    let rows = client.query_typed(&sql, &[(&schema, Type::TEXT)]).await?;
    rows.first().map(|row| row.try_get(0)).transpose()
}

/// Removes the schema with all that it holds, unless it was in use before the store was made in it.
pub(super) async fn remove(database: &Database) -> Result<(), StoreError> {
    let schema = &database.schema;
    let table = format!("{}.dewdrop_schema", database.schema);
    let is_shared = "SELECT WHERE obj_description(to_regclass($1), 'pg_class') = $2";
    let found =
        database.read(is_shared, &[(&table, Type::TEXT), (&SHARED_SCHEMA, Type::TEXT)]).await?;
    if !found.is_empty() {
        return Err(StoreError::Failed(format!(
            "{} held other objects before Dewdrop used it, so it is not dropped; drop what should \
             go by hand",
            database.named()
        )));
    }
    let sql = format!("DROP SCHEMA IF EXISTS {schema} CASCADE");
    database.for_write().await?.run(&sql, &[]).await.map(drop)
}
