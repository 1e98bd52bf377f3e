//! A query of a view. Its reads share one snapshot, which has every acknowledged command.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::generation::UNUSED_LIFETIME;
use super::layout::{Key, TableType};
use super::link::Rows;
use super::model::View;
use super::query::read::rows_with;
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::handler::{MaybeAsync, QueryContext, QueryHandler, TypedQueryHandler};
use crate::message::{Erased, Position, downcast};
use crate::panics;
use crate::processor::{Reached, Runner};
use crate::store::tables::{Purpose, TableSession};

struct Reading<'a> {
    view: &'a View,
    /// Each runner, with the position in its log that the answer has to reflect.
    targets: Vec<(&'a Runner, Position)>,
    /// What the snapshot has to show for each of those.
    reached: Vec<Reached>,
    deadline: Instant,
    is_nested: bool,
    session: Option<Box<dyn TableSession>>,
    /// How often the handler has asked for rows.
    reads: usize,
    source: RowSource,
}

/// Where a query's rows come from.
#[derive(Clone, Copy, PartialEq)]
enum RowSource {
    Snapshot,
    /// The view's recent rows, if they have had more than this many commits, and else a snapshot.
    RecentAfter(u64),
    /// Recent rows have answered the first read.
    Recent,
    /// The handler has then read again, and no snapshot is known to fit that first answer.
    Mixed,
}

impl View {
    pub(crate) async fn query<Q: Sync + 'static, A: 'static>(
        &self,
        runners: &[Arc<Runner>],
        handler: &QueryHandler,
        query: &Q,
        context: &QueryContext,
        after: Position,
    ) -> Result<A, Error> {
        let answer = downcast::<TypedQueryHandler<Q, A>>(&*handler.typed)?.answer;
        let source = self
            .recent_rows
            .begin(handler.query)
            .map_or(RowSource::Snapshot, RowSource::RecentAfter);
        let mut reading = Reading { source, ..Reading::new(self, runners, after).await? };
        let name = handler.info.name;
        let outcome = loop {
            let (model, requests) = self.connected_model()?;
            let call = match panics::catch(name, || answer(&*model, query, context, &()))?? {
                MaybeAsync::Ready(answer) => return Ok(answer),
                MaybeAsync::Pending(call) => call,
            };
            let call = requests.drive(call, &mut reading);
            let outcome = self.services.run_handler(&self.query_actor, name, call).await;
            self.recent_rows.note_reads(handler.query, reading.reads);
            if std::mem::replace(&mut reading.source, RowSource::Snapshot) != RowSource::Mixed {
                break outcome;
            }
        };
        // After a time limit, a statement may still be running, and ending cleanly would wait for it.
        let is_clean = !matches!(&outcome, Err(error) if error.kind() == ErrorKind::TimedOut);
        if let Some(session) = reading.session.filter(|_| is_clean)
            && let Err(error) = session.roll_back().await
        {
            tracing::debug!(%error, "a query's transaction has not ended cleanly, so its connection is closed");
        }
        outcome
    }
}

impl<'a> Reading<'a> {
    async fn new(
        view: &'a View,
        runners: &'a [Arc<Runner>],
        after: Position,
    ) -> Result<Self, Error> {
        let services = &view.services;
        let patience = services.settings.wait_timeout;
        services.feed.reach(after, patience).await?;
        if view.has_personal_column {
            // An index has an erased value's hash until the view has had the erasure's event.
            services.keyring.refresh().await?;
            services.feed.acknowledge(services.keyring.last_erasure());
        }
        // An idle tenant's generation may have been dropped.
        view.keep(runners, UNUSED_LIFETIME / 2).await?;
        let mut targets = Vec::new();
        for runner in runners {
            let feed = &runner.source.feed;
            if runner.is_apart_from_log() {
                feed.check_after_outage().await?;
            }
            let target =
                if runner.context.is_none() { feed.acknowledged().max(after) } else { feed.head() };
            targets.push((&**runner, target));
        }
        let now = Instant::now();
        let deadline = now.checked_add(patience).unwrap_or(now + UNUSED_LIFETIME);
        let is_nested = services.waits.is_in_handler();
        let mut reading = Self {
            view,
            targets,
            reached: Vec::new(),
            deadline,
            is_nested,
            session: None,
            reads: 0,
            source: RowSource::Snapshot,
        };
        reading.reach().await.map(|()| reading)
    }

    async fn reach(&mut self) -> Result<(), Error> {
        self.reached.clear();
        for &(runner, target) in &self.targets {
            self.reached.push(runner.reach_rows(target, Some(self.deadline)).await?);
        }
        Ok(())
    }

    /// Takes a snapshot. A reset or a failover may have come since the wait, so the snapshot's own
    /// checkpoints are what counts.
    async fn begin(&mut self) -> Result<Box<dyn TableSession>, Error> {
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(100));
        loop {
            let mut session = self.view.begin(Purpose::Query { is_nested: self.is_nested }).await?;
            let mut is_current = true;
            for (&(runner, _), reached) in self.targets.iter().zip(&self.reached) {
                is_current &= runner.confirm_rows(&mut *session, *reached).await?;
            }
            if is_current {
                return Ok(session);
            }
            session.roll_back().await?;
            backoff.pause().await;
            self.reach().await?;
            if Instant::now() > self.deadline {
                let name = self.view.name();
                let message = format!(
                    "cannot query `{name}`: its rows have gone back, as after a failover; retry"
                );
                return Err(Error::new(ErrorKind::TimedOut, message));
            }
        }
    }
}

#[async_trait]
impl Rows for Reading<'_> {
    async fn session(&mut self, _: &TableType) -> Result<&mut dyn TableSession, Error> {
        self.reads += 1;
        if self.source == RowSource::Recent {
            self.source = RowSource::Mixed;
            return Err(Error::conflict("the query has to start over on a snapshot"));
        }
        self.source = RowSource::Snapshot;
        let session = match self.session.take() {
            Some(session) => session,
            None => self.begin().await?,
        };
        Ok(&mut **self.session.insert(session))
    }

    async fn get(
        &mut self,
        table: &TableType,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, Box<Erased>)>, Error> {
        if let (RowSource::RecentAfter(commits), [reached]) = (self.source, &*self.reached)
            && let Some(rows) = self.view.recent_rows.get(commits, reached.checkpoint, table, &keys)
        {
            self.reads += 1;
            self.source = RowSource::Recent;
            let rows = table.decode_all(rows.iter().map(Arc::as_ref)).await?;
            return Ok(keys.into_iter().zip(rows).collect());
        }
        rows_with(self.session(table).await?, table, keys).await
    }

    async fn set(
        &mut self,
        table: &TableType,
        _: Key,
        _: Option<Box<Erased>>,
    ) -> Result<(), Error> {
        Err(Error::configuration(format!(
            "a query cannot change {table}; do that in an event handler"
        )))
    }
}
