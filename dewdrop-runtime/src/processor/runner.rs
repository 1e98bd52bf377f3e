//! One processor's reading of one log, as all its tasks on this node share it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

use super::Cut;
use super::consumer::Consumer;
use super::coordinator::Coordinator;
use super::definition::ProcessorSpec;
use super::ledger::{Ledger, Segment};
use super::ledger_slot::LedgerSlot;
use super::letters::Letter;
use super::reactions::actor_named;
use super::worker::Worker;
use crate::clock::Micros;
use crate::config::processor::ProcessorOptions;
use crate::error::{Error, ErrorKind};
use crate::handler::context::Host;
use crate::handler::services::Services;
use crate::message::any_event::AnyEvent;
use crate::message::position::Position;
use crate::sql_model::table::Table;
use crate::store::Filter;
use crate::store::guarded::is_in_log;
use crate::store::session::Access;
use crate::store::shelf::Shelf;
use crate::work::item::Work;
use crate::work::timers::{OUTBOX, Timers};

/// The kind and the key of a slot that is only ever locked.
const SETUP: &str = "setup";

pub(crate) struct Runner {
    pub name: Arc<str>,
    /// Its name among waiting handlers.
    pub actor: Arc<str>,
    pub services: Arc<Services>,
    /// Whose log it reads.
    pub source: Arc<Services>,
    /// The name of that source, if it is another context.
    pub context: Option<String>,
    pub consumer: Arc<dyn Consumer>,
    pub timers: Arc<Timers>,
    pub is_inline: bool,
    pub(crate) filter: Arc<Filter>,
    pub(crate) options: ProcessorOptions,
    pub runs_here: bool,
    pub(crate) ledger: LedgerSlot,
    pub(crate) letters: Shelf<Letter>,
    segments: u32,
    starts_at_end: bool,
    /// Whether the checkpoint has been found to belong to the log, which the log's guard then keeps so.
    fits_log: AtomicBool,

    pub(crate) workers: Mutex<Vec<Weak<Worker>>>,
    pub(crate) has_every_segment: AtomicBool,
    pub(crate) leased_until: watch::Sender<Micros>,
    pub(crate) permits: Semaphore,
    /// Asks the coordinator to look at the ledger now.
    pub(crate) nudge: Notify,
    /// Tells those who wait that a worker has come to rest, or that the ledger has changed.
    pub(crate) changed: watch::Sender<()>,
    /// Ends its work on this node for good.
    pub(crate) retired: tokio_util::sync::CancellationToken,
    /// A handler that outlasted its time during shutdown.
    pub(crate) overrun: Mutex<Option<Error>>,
}

/// What a runner is made of.
pub(crate) struct Parts {
    pub name: Arc<str>,
    pub spec: ProcessorSpec,
    pub consumer: Arc<dyn Consumer>,
    pub filter: Filter,
    /// For a reading of another context's log: its name and services.
    pub source: Option<(String, Arc<Services>)>,
    /// The timers, where something else adds to them too.
    pub timers: Option<Arc<Timers>>,
}

impl Runner {
    pub(crate) fn new(services: &Arc<Services>, parts: Parts) -> Arc<Self> {
        let Parts { name, spec, consumer, filter, source, timers } = parts;
        let settings = &services.settings;
        let options = settings.processors.get(&*name).cloned().unwrap_or_default();
        let (context, source) = source.unzip();
        let mut key = services.naming.category(&name);
        key.extend(context.iter().flat_map(|context| ["<", context]));
        let table = consumer.table();
        let home = table.map_or(&services.store, |table| &table.store);
        let source = source.unwrap_or_else(|| Arc::clone(services));
        let other_log = (!Arc::ptr_eq(home, &source.store)).then(|| Arc::clone(&source.feed.guard));
        let concurrency =
            options.concurrency.map_or(Semaphore::MAX_PERMITS, |count| count as usize);
        Arc::new(Self {
            actor: actor_named(&name),
            name,
            services: Arc::clone(services),
            source,
            context,
            timers: timers.unwrap_or_else(|| Timers::new(home, &key)),
            letters: Shelf::new(home, format!("letter:{key}")),
            ledger: LedgerSlot::new(home, key, table.map(|_| settings.lease), other_log),
            is_inline: spec.is_inline,
            filter: Arc::new(filter),
            runs_here: options.runs_here.unwrap_or(settings.runs_processors),
            segments: options.segments.filter(|_| !spec.is_inline).unwrap_or(spec.segments),
            starts_at_end: spec.starts_at_end,
            fits_log: false.into(),
            options,
            consumer,
            workers: Mutex::default(),
            has_every_segment: false.into(),
            leased_until: watch::Sender::new(Micros::MIN),
            permits: Semaphore::new(concurrency),
            nudge: Notify::new(),
            changed: watch::Sender::new(()),
            retired: tokio_util::sync::CancellationToken::new(),
            overrun: Mutex::default(),
        })
    }

    /// Fixes where a new processor starts, and sets up a model's tables.
    pub(crate) async fn prepare(&self, host: &Arc<dyn Host>) -> Result<(), Error> {
        let (table, slot, feed) = (self.consumer.table(), &self.ledger, &self.source.feed);
        if slot.shelf.read(&slot.key).await?.is_none() {
            let start =
                if self.starts_at_end { feed.refresh_head().await? } else { Position::START };
            if table.is_some_and(|table| !Arc::ptr_eq(&table.store, &self.services.store))
                && feed.head() > start
            {
                tracing::warn!(
                    model = &*self.name,
                    "its database has no checkpoint, so it is built from the log's start"
                );
            }
            slot.shelf
                .create(&slot.key, &Ledger::new(self.segments, start, table.is_some()))
                .await?;
        }
        let ledger = slot.read().await?;
        // A processor that follows another context can be reset, so it only stalls.
        if self.context.is_none() && self.is_past_the_end(ledger.position()).await? {
            return Err(Error::configuration(format!(
                "its checkpoint, {}, is past the end of this log; give it the store that it was \
                 built from, or an empty database",
                ledger.position()
            )));
        }
        if ledger.declared != self.segments {
            self.cut(Cut::Declared(self.segments)).await?;
        }
        if let Some(table) = table {
            self.set_up(table, host, ledger.furthest()).await?;
        }
        if !self.is_inline {
            return Ok(());
        }
        if self.letters.first().await?.is_some() {
            return Err(Error::configuration(
                "it has dead letters; retry or discard them before it becomes `inline`",
            ));
        }
        self.catch_up_inline(host).await
    }

    async fn is_past_the_end(&self, position: Position) -> Result<bool, Error> {
        let feed = &self.source.feed;
        Ok(position > feed.head() && position > feed.refresh_head().await?)
    }

    /// Fails if the checkpoint rests on events that the log no longer has.
    pub(crate) async fn check_fits_log(&self, ledger: &Ledger) -> Result<(), Error> {
        let seen = ledger.last_seen.map_or(Position::START, |seen| seen.position);
        let mut fits = !self.is_past_the_end(ledger.furthest().max(seen)).await?;
        if let Some(seen) = ledger.last_seen.filter(|_| fits) {
            fits = is_in_log(&*self.source.store, seen).await?;
        }
        self.fits_log.store(fits, Ordering::Release);
        if fits {
            return Ok(());
        }
        let message = format!(
            "`{}` has handled events that the log no longer has, as after a restore or a failover; reset it",
            self.name
        );
        Err(Error::new(ErrorKind::Store, message))
    }

    /// Whether its checkpoint is in another store than the log that it reads.
    pub(crate) fn is_apart_from_log(&self) -> bool {
        self.ledger.other_log.is_some()
    }

    pub(crate) fn is_known_to_fit_log(&self) -> bool {
        self.fits_log.load(Ordering::Acquire)
    }

    /// How often another server has taken over the store that has its checkpoint.
    pub(crate) fn server_changes(&self) -> u64 {
        self.ledger.server_changes()
    }

    async fn set_up(
        &self,
        table: &Table,
        host: &Arc<dyn Host>,
        checkpoint: Position,
    ) -> Result<(), Error> {
        if table.definition().setups.is_empty() {
            return Ok(());
        }
        // Nodes that start together take turns. Not on the ledger: workers lock that after their
        // tables, and a set-up may wait for those.
        if table.store.read_slot(SETUP, SETUP).await?.is_none() {
            Shelf::new(&table.store, SETUP).create(SETUP, &()).await?;
        }
        let mut session = table.begin(Access::Write, self.services.settings.lease).await?;
        session.lock_slot(SETUP, SETUP).await?;
        let before = session.table_names().await?;
        table.run_chores(host, &mut *session, |definition| &definition.setups).await?;
        let mut tables = session.table_names().await?;
        tables.retain(|name| !before.contains(name));
        session.check_new_tables().await?;
        if !tables.is_empty() && checkpoint > Position::START {
            tracing::warn!(
                model = &*self.name,
                ?tables,
                %checkpoint,
                "these tables are new, and get no event from before the checkpoint; if a restore left \
                 them out, or they need those events, reset the model"
            );
        }
        Ok(session.commit().await?)
    }

    /// Takes this node's share of the work, until `closing`.
    pub(crate) fn run(
        self: &Arc<Self>,
        host: &Arc<dyn Host>,
        closing: tokio_util::sync::CancellationToken,
    ) -> Option<impl Future<Output = ()> + Send + use<>> {
        let (coordinator, retired) = (
            Coordinator::new(Arc::clone(self), Arc::clone(host), closing.clone()),
            self.retired.clone(),
        );
        let retire = async move {
            closing.run_until_cancelled(retired.cancelled()).await;
            closing.cancel();
        };
        let run = async { futures_util::future::join(coordinator.run(), retire).await.0 };
        (self.runs_here && !self.is_inline).then_some(run)
    }

    /// Removes everything that it has stored.
    #[cfg(feature = "edge")]
    pub(crate) async fn forget(&self) -> Result<(), Error> {
        self.letters.clear().await?;
        self.timers.shelf.clear().await?;
        self.ledger.shelf.remove(&self.ledger.key).await
    }

    pub(crate) fn reads_log(&self) -> bool {
        *self.filter != Filter::default()
    }

    /// Whether it reads events of this type in whatever stream.
    pub(crate) fn reads_type(&self, name: &str) -> bool {
        self.filter.matches("", name)
    }

    /// The outbox takes a lease only while it has work, so that an application which sends nothing
    /// writes nothing.
    pub(crate) fn is_on_demand(&self) -> bool {
        *self.name == *OUTBOX
    }

    pub(crate) fn wants(&self, event: &AnyEvent) -> bool {
        self.consumer.handles(event)
            && self.filter.matches(event.stream(), event.event_type())
            && self.source.naming.owns(event.stream())
    }

    pub(crate) fn work_for(&self, segment: &Segment, event: &AnyEvent, sequence: String) -> Work {
        let is_replay = segment.has_had(&sequence, event) || self.source.is_given(event.position());
        Work::of_event(event, sequence, is_replay)
    }

    pub(crate) fn local_workers(&self) -> Vec<Arc<Worker>> {
        self.workers.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Has the ledger looked at, and wakes whoever waits for it.
    pub(crate) fn announce(&self) {
        self.nudge.notify_one();
        self.changed.send_replace(());
    }
}
