//! Runs Dewdrop's statements on one connection, and prepares by name those that it runs often.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_postgres::{Client, Error as DriverError, Row, RowStream, Statement};

use super::statement::Parameter;

/// Preparing costs a round trip, so a statement is first run this often without.
const RUNS_BEFORE: usize = 3;
/// A kept plan suits its tables' sizes of the time, and a scan of an empty table must not outlive
/// its growth. So a statement is prepared afresh after this many runs, and all are after `LIFETIME`.
const RUNS_PER_PLAN: usize = 128;
const LIFETIME: Duration = Duration::from_secs(2);
const MOST_STATEMENTS: usize = 64;

pub(super) struct PreparedStatements {
    client: Arc<Client>,
    /// `None` if the next statement may reach another backend, as behind a pooler.
    recent: Option<Mutex<RecentStatements>>,
}

struct RecentStatements {
    since: Instant,
    /// How often each has run, by its text.
    statements: HashMap<String, (usize, Option<Statement>)>,
}

impl RecentStatements {
    /// Counts a run. Gives `None` if it is to be unnamed, and `Some(None)` if it is time to prepare.
    fn note_run(&mut self, sql: &str) -> Option<Option<Statement>> {
        if self.since.elapsed() > LIFETIME {
            self.since = Instant::now();
            self.statements.clear();
        }
        let Some((runs, statement)) = self.statements.get_mut(sql) else {
            if self.statements.len() < MOST_STATEMENTS {
                self.statements.insert(sql.to_owned(), (1, None));
            }
            return None;
        };
        *runs += 1;
        statement.take_if(|_| *runs % RUNS_PER_PLAN == 0);
        (*runs > RUNS_BEFORE).then(|| statement.clone())
    }
}

impl PreparedStatements {
    pub(super) fn new(client: Arc<Client>, has_own_backend: bool) -> Self {
        let recent = RecentStatements { since: Instant::now(), statements: HashMap::default() };
        Self { client, recent: has_own_backend.then(|| Mutex::new(recent)) }
    }

    /// For a statement whose best plan does not depend on its parameters' values.
    pub(super) async fn stream(
        &self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<RowStream, DriverError> {
        let run =
            self.recent.as_ref().and_then(|recent| Some((recent, recent.lock().note_run(sql)?)));
        let statement = match run {
            None => return self.client.query_typed_raw(sql, parameters.to_vec()).await,
            Some((_, Some(statement))) => statement,
            Some((recent, None)) => {
                let types: Vec<_> = parameters.iter().map(|(_, of)| of.clone()).collect();
                let statement = self.client.prepare_typed(sql, &types).await?;
                if let Some((_, kept)) = recent.lock().statements.get_mut(sql) {
                    *kept = Some(statement.clone());
                }
                statement
            }
        };
        let values: Vec<_> = parameters.iter().map(|(value, _)| *value).collect();
        self.client.query_raw(&statement, values).await
    }

    /// As [`Self::stream`], with all rows at once.
    pub(super) async fn rows(
        &self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, DriverError> {
        self.stream(sql, parameters).await?.try_collect().await
    }
}
