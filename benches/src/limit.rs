//! The bare driver, doing only the I/O on a table like Dewdrop's, with prepared statements.

use std::collections::HashMap;
use std::pin::pin;
use std::time::{Instant, SystemTime};

use dewdrop::Uuid;
use futures_util::TryStreamExt;
use rusqlite::{Connection, params};
use tokio_postgres::{Client, Statement};

use crate::Outcome;
use crate::bank::accounts::Deposited;
use crate::measure::{self, TASKS, check, is_over, median};
use crate::place::{self, Place, Store};

const COLUMNS: &str = "position, stream, revision, type, id, time, data, metadata";

enum Driver {
    Sqlite(Connection),
    Postgres(Client, Statement),
}

pub struct Limit {
    driver: Driver,
    table: String,
    head: i64,
    payload: String,
    metadata: String,
}

impl Limit {
    /// `place` has been preloaded through Dewdrop.
    pub async fn open(place: &Place) -> Outcome<Self> {
        let (driver, table) = match place.store {
            Store::Sqlite => {
                let connection = Connection::open(place.file())?;
                connection
                    .execute_batch("PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 8000; PRAGMA cache_size = -16000")?;
                (Driver::Sqlite(connection), "dewdrop_events".to_owned())
            }
            Store::Postgres => {
                let (client, table) =
                    (place::connect().await?, format!("{}.dewdrop_events", place.name));
                let insert = format!(
                    "INSERT INTO {table} ({COLUMNS}, category) SELECT $1 + n, stream, revision, 'Deposited', id, $2, data, metadata, 'Account' \
                     FROM unnest($3::text[], $4::bigint[], $5::uuid[], $6::bytea[], $7::bytea[]) WITH ORDINALITY AS e(stream, revision, id, data, metadata, n)"
                );
                let insert = client.prepare(&insert).await?;
                (Driver::Postgres(client, insert), table)
            }
        };
        let (payload, metadata) = (
            serde_json::to_string(&Deposited::new(Uuid::nil(), 1))?,
            serde_json::to_string(&measure::metadata())?,
        );
        let mut limit = Self { driver, table, head: 0, payload, metadata };
        limit.head = limit.count().await?;
        Ok(limit)
    }

    async fn count(&self) -> Outcome<i64> {
        let sql = format!("SELECT count(*) FROM {} WHERE position > {}", self.table, self.head);
        Ok(match &self.driver {
            Driver::Sqlite(connection) => connection.query_row(&sql, [], |row| row.get(0))?,
            Driver::Postgres(client, _) => client.query_one(&sql, &[]).await?.get(0),
        })
    }

    /// Commits one row for each stream and revision, after the `earlier` rows of this round.
    async fn commit(&self, earlier: usize, streams: &[&str], revisions: &[i64]) -> Outcome {
        let (head, ids) = (self.head + earlier as i64, measure::new_accounts(streams.len()));
        match &self.driver {
            Driver::Sqlite(connection) => {
                connection.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
                let mut insert = connection.prepare_cached(
                    "INSERT OR ROLLBACK INTO dewdrop_events (stream, revision, category, type, id, time, data, metadata) \
                     VALUES (?1, ?2, 'Account', 'Deposited', ?3, 1700000000000000, ?4, ?5)",
                )?;
                for ((stream, revision), id) in streams.iter().zip(revisions).zip(&ids) {
                    insert.execute(params![
                        stream,
                        revision,
                        id.as_bytes(),
                        self.payload,
                        self.metadata
                    ])?;
                }
                connection.prepare_cached("COMMIT")?.execute([])?;
            }
            Driver::Postgres(client, insert) => {
                let (payloads, metadata) = (
                    vec![self.payload.as_bytes(); ids.len()],
                    vec![self.metadata.as_bytes(); ids.len()],
                );
                client
                    .execute(
                        insert,
                        &[
                            &head,
                            &SystemTime::now(),
                            &streams,
                            &revisions,
                            &ids,
                            &payloads,
                            &metadata,
                        ],
                    )
                    .await?;
            }
        }
        Ok(())
    }

    async fn end_round(&mut self, rows: usize) -> Outcome {
        check("the driver's number of rows", rows as i64, self.count().await?)?;
        self.head += rows as i64;
        Ok(())
    }

    /// As many rows in each commit as the other sides have tasks.
    pub async fn load(&mut self, accounts: &[Uuid]) -> Outcome<f64> {
        let names = stream_names(accounts);
        let (mut revisions, mut rows, started) = (vec![-1; names.len()], 0, Instant::now());
        while !is_over(started, rows) {
            let picks = std::iter::repeat_with(|| fastrand::usize(..names.len())).take(TASKS).map(
                |account| {
                    revisions[account] += 1;
                    (names[account].as_str(), revisions[account])
                },
            );
            let (streams, revisions): (Vec<_>, Vec<_>) = picks.unzip();
            self.commit(rows, &streams, &revisions).await?;
            rows += TASKS;
        }
        let rate = rows as f64 / started.elapsed().as_secs_f64();
        self.end_round(rows).await?;
        Ok(rate)
    }

    pub async fn single(&mut self, accounts: &[Uuid]) -> Outcome<f64> {
        let mut seconds = Vec::new();
        for stream in stream_names(accounts) {
            let started = Instant::now();
            self.commit(seconds.len(), &[&stream], &[0]).await?;
            seconds.push(started.elapsed().as_secs_f64());
        }
        self.end_round(accounts.len()).await?;
        Ok(1.0 / median(seconds))
    }

    /// One scan that fetches whole events, decodes each, and adds it to a map.
    pub async fn replay(&self, total: usize) -> Outcome<f64> {
        let (sql, mut balances) = (
            format!("SELECT {COLUMNS} FROM {} ORDER BY position", self.table),
            HashMap::<Uuid, i64>::new(),
        );
        let mut apply = |payload: &[u8]| {
            serde_json::from_slice(payload).map(|event: Deposited| {
                *balances.entry(event.account_id).or_default() += event.amount
            })
        };
        let started = Instant::now();
        match &self.driver {
            Driver::Sqlite(connection) => {
                let mut statement = connection.prepare(&sql)?;
                let mut rows = statement.query([])?;
                while let Some(row) = rows.next()? {
                    apply(row.get_ref(6)?.as_bytes()?)?;
                }
            }
            Driver::Postgres(client, _) => {
                let mut rows = pin!(client.query_raw(&sql, std::iter::empty::<i64>()).await?);
                while let Some(row) = rows.try_next().await? {
                    apply(row.get(6))?;
                }
            }
        }
        let seconds = started.elapsed().as_secs_f64();
        check("the driver's total", total as i64, balances.values().sum())?;
        Ok(seconds)
    }
}

fn stream_names(accounts: &[Uuid]) -> Vec<String> {
    accounts.iter().map(|account| format!("Account-{account}")).collect()
}
