//! Checks, before a connection is used, that its server has the log that this node knows.
//!
//! Behind a pooler any transaction may reach another server, so each begins with the check. A direct
//! connection stays with its server, which is checked again only for a restore in place.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;

use super::checkout::{Checkout, OnDrop};
use super::connect::settings;
use super::database::Database;
use super::failure::undone;
use super::server::{self, Server, last_row, value};
use crate::store::StoreError;
use crate::store::tail::{SeenEvent, ServerId};

/// No log is restored and written to again in less than this.
const CHECK_HOLDS: Duration = Duration::from_millis(25);
/// On direct connections, a check reads the server's settings only this often.
const SETTINGS_HOLD: Duration = Duration::from_millis(500);

/// The start of a transaction for one statement behind a pooler, where a session keeps no settings.
/// A frozen node must not hold its locks for ever.
const BEGIN_POOLED: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL idle_in_transaction_session_timeout = '20s'";

/// What a check found.
#[derive(Clone, Copy)]
pub(super) struct Checked {
    pub server: Server,
    /// The log's last event. A standby may not have it yet.
    pub newest: Option<SeenEvent>,
    /// Whether the server and the role allow a write to a slot.
    pub may_write: bool,
    began: Instant,
    /// When the log was last known to go on from the seen events.
    held_at: Instant,
}

/// What a connection is wanted for.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    Read,
    /// For [`Checked::newest`] as it is now.
    Head,
    Write,
    /// A transaction, which this SQL begins.
    Transaction {
        begin: &'a str,
        is_write: bool,
    },
}

impl Purpose<'_> {
    fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::Transaction { is_write: true, .. })
    }
}

impl Database {
    /// A checked connection. Behind a pooler it is always in a transaction, which its user ends.
    pub(super) async fn checked_connection(
        &self,
        purpose: Purpose<'_>,
    ) -> Result<(Checkout, Checked), StoreError> {
        match self.try_checked_connection(purpose).await {
            // The connection had died, or led to a standby. Reads are repeated by their callers.
            Err(StoreError::OutcomeUnknown(_))
                if !matches!(purpose, Purpose::Read | Purpose::Head) =>
            {
                self.try_checked_connection(purpose).await.map_err(undone)
            }
            outcome => outcome,
        }
    }

    /// `OutcomeUnknown` means that another connection may do better.
    async fn try_checked_connection(
        &self,
        purpose: Purpose<'_>,
    ) -> Result<(Checkout, Checked), StoreError> {
        self.guard.check()?;
        let (mut checkout, begin) = match purpose {
            Purpose::Transaction { begin, .. } => (self.own_connection().await?, Some(begin)),
            _ => (self.connection().await?, None),
        };
        let known = self.last_check.lock().filter(|checked| {
            !checkout.is_pooled
                && checked.server.id == checkout.server.id
                && checked.began.elapsed() < SETTINGS_HOLD
        });
        let recent = known.filter(|checked| {
            !matches!(purpose, Purpose::Head) && checked.held_at.elapsed() < CHECK_HOLDS
        });
        let begin = match begin {
            _ if checkout.is_pooled => {
                // The check itself cannot be cancelled, since its backend is not known yet.
                let limit = format!(
                    "SELECT set_config('lock_timeout', '{}', true) WHERE current_setting('lock_timeout') = '0'",
                    self.timeout.saturating_mul(2).as_millis()
                );
                Some(format!("{}; {}; {limit}", begin.unwrap_or(BEGIN_POOLED), settings(true)))
            }
            begin => begin.map(str::to_owned),
        };
        if begin.is_some() {
            checkout.on_drop = OnDrop::Cancel;
        }
        let checked = match (recent, begin) {
            (Some(checked), None) => Ok(checked),
            (Some(checked), Some(begin)) => {
                self.in_time(checkout.client.batch_execute(&begin)).await.map(|()| checked)
            }
            (None, begin) => self.check(&checkout, &begin.unwrap_or_default(), known).boxed().await,
        };
        let mut checked = checked.inspect_err(|_| checkout.on_drop = OnDrop::Cancel)?;
        if checkout.is_pooled {
            checkout.server = checked.server;
        } else {
            checked.server.backend = checkout.server.backend;
        }
        self.guard.check()?;
        if purpose.is_write() && checked.server.is_read_only {
            self.empty_pools();
            return Err(StoreError::OutcomeUnknown(format!(
                "{} is read-only, as a standby is; retry once the URL leads to the primary",
                self.place()
            )));
        }
        Ok((checkout, checked))
    }

    /// With a `known` check of the same server, only the log is looked at.
    async fn check(
        &self,
        checkout: &Checkout,
        begin: &str,
        known: Option<Checked>,
    ) -> Result<Checked, StoreError> {
        let seen = self.guard.seen();
        let began = Instant::now();
        let schema = &self.schema;
        let has = |SeenEvent { position, id }: &SeenEvent| {
            format!(
                " AND (SELECT id FROM {schema}.dewdrop_events WHERE position = {position}) = '{id}'"
            )
        };
        let settings = match known {
            Some(_) => String::new(),
            None => format!(
                "{}, has_table_privilege('{schema}.dewdrop_slots', 'INSERT')::text AS may_insert,",
                server::COLUMNS
            ),
        };
        let sql = format!(
            "{begin}; SELECT {settings} coalesce(true{}, false)::text AS has_seen, \
             (SELECT position || ' ' || id FROM {schema}.dewdrop_events ORDER BY position DESC LIMIT 1) AS newest",
            seen.iter().map(has).collect::<String>()
        );
        let answer = self.in_time(checkout.client.simple_query(&sql)).await?;
        let read = |row| {
            let newest = match value::<String>(row, "newest") {
                Some(text) => {
                    let (position, id) = text.split_once(' ')?;
                    let position = position.parse::<u64>().ok()?.into();
                    Some(SeenEvent { position, id: id.parse().ok()? })
                }
                None => None,
            };
            let checked = match known {
                Some(known) => Checked { newest, held_at: began, ..known },
                None => {
                    let server = Server::read(row)?;
                    let may_write = value::<bool>(row, "may_insert")? && !server.is_read_only;
                    Checked { server, newest, may_write, began, held_at: began }
                }
            };
            Some((checked, value::<bool>(row, "has_seen")?))
        };
        let (checked, has_seen) = last_row(&answer)
            .and_then(read)
            .ok_or_else(|| self.damaged("the last event has no valid position"))?;
        let server = checked.server;
        match (has_seen, server.is_standby) {
            (true, _) => self.guard.found(server.id, &seen),
            (false, false) => self.guard.missed(&self.named())?,
            (false, true) => {
                self.empty_pools();
                return Err(StoreError::OutcomeUnknown(format!(
                    "{} is a read-only standby, and lacks events that this node has seen; retry \
                     once the URL leads to the primary",
                    self.place()
                )));
            }
        }
        if !server.is_standby {
            self.guard.meet_primary(server.id, server.waits_for_standby);
        }
        *self.last_check.lock() = Some(checked);
        Ok(checked)
    }

    /// Notes that an append which was sent at `sent` has landed after the seen events, which shows
    /// as much as a check would have then.
    pub(super) fn renew_check(&self, server: ServerId, sent: Instant) {
        if let Some(checked) =
            self.last_check.lock().as_mut().filter(|last| last.server.id == server)
        {
            checked.held_at = checked.held_at.max(sent);
        }
    }

    pub(super) fn named(&self) -> String {
        format!("the schema {} on {}", self.schema, self.place())
    }
}
