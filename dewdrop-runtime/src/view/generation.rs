//! A view's generations: what tells them apart, and how they are made and dropped.
//!
//! Invariant: a generation's slot, its checkpoints and its tables are made together and dropped
//! together, so a checkpoint never stands for rows that are gone.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::layout::short_hash;
use super::model::View;
use crate::clock::{Micros, later};
use crate::error::{Error, ErrorKind};
use crate::handler::Services;
use crate::message::{Catalog, Position};
use crate::processor::{ProcessorState, Runner};
use crate::read_model::cache::CachePlace;
use crate::read_model::definition::ReadModelDefinition;
use crate::store::kinds::{PROCESSOR, VIEW, VIEW_SEQUENCE};
use crate::store::slots::unless_changed;
use crate::store::tables::{Purpose, is_table_name};
use crate::store::{SlotChange, Slots, Store, Stored};

/// The version of the tables' layout and of the sort keys. Raising it rebuilds every view.
const LAYOUT: u32 = 1;

/// How often a node stores that it runs a generation.
pub(super) const KEEP_GAP: Duration = Duration::from_mins(10);
/// How long a generation lasts that no node runs.
pub(super) const UNUSED_LIFETIME: Duration = Duration::from_hours(24);

/// A generation's slot.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Generation {
    pub tables: Vec<String>,
    pub last_run: Micros,
}

impl Generation {
    /// When it is dropped, unless a node runs it again.
    fn ends(&self) -> Micros {
        later(self.last_run, UNUSED_LIFETIME + KEEP_GAP)
    }
}

/// A generation, as the console shows it.
#[cfg(feature = "edge")]
pub(crate) struct GenerationStatus {
    pub id: String,
    /// Whether it is this program's.
    pub is_own: bool,
    /// Whether a node has said so lately that it may still have this generation's program.
    pub is_kept: bool,
    pub tables: Vec<String>,
    pub last_run: Micros,
    pub dropped_after: Micros,
    /// Its reading of the tenant's own log, or of the first that it follows.
    pub state: ProcessorState,
}

/// A hash of all that decides what the rows of a view are.
pub(super) fn generation_of(definition: &ReadModelDefinition, catalog: &Catalog) -> String {
    // Sorted, since moving a stream or an `impl` block changes nothing.
    let mut lines = vec![format!("{LAYOUT} {} {}", definition.version, definition.token_hash)];
    for stream in definition.streams {
        lines.push(format!(
            "stream {:?} {} {:?}",
            stream.name, stream.stream_type as u8, stream.context
        ));
    }
    for cache in &definition.caches {
        let CachePlace::Table { row: Some(row), .. } = cache.field_type.place else { continue };
        let mut line = format!("table {} {:?}", cache.name, row.shape.token_hashes);
        for column in row.shape.columns {
            // Writing to a `String` cannot fail.
            let _ = write!(line, " {}", column.value_type.is_ordered);
        }
        lines.push(line);
    }
    for handler in definition.all_event_handlers() {
        lines.push(format!("handler {} {}", handler.info.method(), handler.priority));
    }
    for kind in definition.event_types().filter_map(|event| catalog.kind_of(event.id)) {
        lines.push(format!("event {:?}", catalog.token_hashes(kind).collect::<Vec<_>>()));
    }
    lines.sort_unstable();
    short_hash(&lines.join("\n"))
}

impl View {
    /// Stores that this generation is in use, unless this node has done so within `gap`. If the
    /// generation is new or has been dropped, this makes it.
    pub(crate) async fn keep(&self, runners: &[Arc<Runner>], gap: Duration) -> Result<(), Error> {
        let now = self.services.settings.clock.micros();
        if later(self.kept_at.load(Ordering::Acquire), gap) > now {
            return Ok(());
        }
        // Of two nodes that make it at once, the second loses, and then finds it made.
        if !unless_changed(self.store_generation(runners, now).await)? {
            self.store_generation(runners, now).await?;
        }
        self.kept_at.store(now, Ordering::Release);
        Ok(())
    }

    /// Every stored generation of this view, with this program's first.
    #[cfg(feature = "edge")]
    pub(crate) async fn generations(&self) -> Result<Vec<GenerationStatus>, Error> {
        let prefix = format!("{}#", self.services.naming.category(self.name()));
        let states = Slots::<ProcessorState>::new(&self.store, PROCESSOR);
        let stored = Slots::<Generation>::new(&self.store, VIEW).list(&prefix).all().await?;
        let mut all = Vec::new();
        for Stored { key, value, .. } in stored {
            all.push(GenerationStatus {
                id: key[prefix.len()..].to_owned(),
                is_own: key == self.key,
                is_kept: later(value.last_run, KEEP_GAP + KEEP_GAP / 10)
                    > self.services.settings.clock.micros(),
                last_run: value.last_run,
                dropped_after: value.ends(),
                tables: value.tables,
                state: states.list(&key).next().await?.map(|state| state.value).unwrap_or_default(),
            });
        }
        all.sort_by_key(|generation| (!generation.is_own, std::cmp::Reverse(generation.last_run)));
        Ok(all)
    }

    async fn store_generation(&self, runners: &[Arc<Runner>], now: Micros) -> Result<(), Error> {
        let mut session = self.begin(Purpose::Write).await?;
        let version = session.lock_slot(VIEW, &self.key).await?.map(|slot| slot.version);
        let mut is_whole = version.is_some();
        for runner in runners {
            is_whole = is_whole && session.lock_slot(PROCESSOR, &runner.state.key).await?.is_some();
        }
        let tables = self.layouts().iter().map(|layout| layout.name.clone()).collect();
        let generation = Generation { tables, last_run: now };
        let slot = Slots::new(&self.store, VIEW).writing(self.key.clone(), version, &generation)?;
        session.change_slots(vec![slot]).await?;
        if !is_whole {
            session.empty_tables(&self.layouts()).await?;
            let mut changes = vec![self.sequences.putting(self.key.clone(), &0)?];
            for runner in runners {
                // The events that are in the log already count as a replay.
                let mut state = ProcessorState::new(1, runner.source.feed.head(), false);
                state.is_view = true;
                state.segments.iter_mut().for_each(|segment| segment.rewind_to(Position::START));
                state.segments.iter_mut().for_each(|segment| segment.health.wake_at = None);
                changes.push(runner.state.slots.putting(runner.state.key.clone(), &state)?);
            }
            session.change_slots(changes).await?;
        }
        session.commit().await?;
        if !is_whole {
            let tenant = self.services.tenant.as_deref();
            let tables = generation.tables;
            tracing::info!(
                view = self.key,
                tenant,
                ?tables,
                "a stored view is built from the log's start"
            );
        }
        Ok(())
    }
}

/// Drops the generations of the view `name` that no node has run for a day, but never the one with
/// the key `running`.
pub(crate) async fn drop_unused(
    services: &Services,
    store: &Arc<dyn Store>,
    name: &str,
    running: Option<&str>,
) -> Result<(), Error> {
    let Some(tables) = store.tables() else { return Ok(()) };
    let generations = Slots::<Generation>::new(store, VIEW);
    let prefix = format!("{}#", services.naming.category(name));
    for Stored { key, version, value } in generations.list(&prefix).all().await? {
        if running == Some(&key) || value.ends() > services.settings.clock.micros() {
            continue;
        }
        if !value.tables.iter().all(|table| is_table_name(table)) {
            let message =
                format!("the slot of the stored view {key:?} is damaged; drop its tables by hand");
            return Err(Error::new(ErrorKind::Decoding, message));
        }
        let states = Slots::<ProcessorState>::new(store, PROCESSOR);
        let mut listing = states.list(&key);
        let mut changes = vec![SlotChange::delete(VIEW_SEQUENCE, key.clone(), None)];
        while let Some(state) = listing.next_undecoded().await? {
            changes.push(states.removing(state.key));
        }
        let drop = async {
            let mut session =
                tables.begin_on_tables(Purpose::Write, services.settings.lease).await?;
            // This fails if a node has just begun to run the generation again.
            session.change_slots(vec![generations.deleting(key.clone(), version)]).await?;
            session.drop_tables(&value.tables).await?;
            session.change_slots(changes).await?;
            session.commit().await
        };
        if unless_changed(drop.await.map_err(Error::from))? {
            let tenant = services.tenant.as_deref();
            tracing::info!(
                view = key,
                tenant,
                "a generation that no node has run for a day is dropped"
            );
        }
    }
    Ok(())
}
