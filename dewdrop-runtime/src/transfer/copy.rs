//! Moves a stopped application to another store: its log, then its keys, then its slots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::keys;
use super::line::LogLine;
use super::log_reader::{LogReader, last_event};
use super::log_writer::LogWriter;
use super::personal::{CopiedKeys, FINGERPRINTED, copy_keyrings};
use super::positions::Positions;
use super::processors::{SlotCopier, encode};
use super::seal::{Sealer, Sealing};
use super::slots::{self, PLAIN, kinds_of_work};
use crate::clock::Clock;
use crate::error::Error;
use crate::message::Position;
use crate::message::metadata::AGGREGATE_CLASS;
use crate::processor::ProcessorState;
use crate::store::kinds::{PROCESSOR, TRANSFER};
use crate::store::unfinished::{self, COPY};
use crate::store::{Filter, Slots, Store, category_of};
use crate::work::effect::derived_id;

/// What a copy is busy with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The log.
    Events,
    /// Idempotency keys.
    Keys,
    /// Checkpoints, sagas, timers, letters and snapshots.
    Slots,
}

/// What a copy did.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Copied {
    /// An earlier run had finished, so this one wrote nothing.
    pub was_complete: bool,
    /// Events that this run wrote.
    pub written: u64,
    /// Events that the target had already.
    pub present: u64,
    /// Idempotency keys.
    pub keys: u64,
    /// Processors whose checkpoints were copied.
    pub processors: u64,
    /// Running sagas.
    pub sagas: u64,
    /// Deadlines, schedules and unsent commands.
    pub timers: u64,
    /// Dead letters.
    pub dead_letters: u64,
    /// Snapshots.
    pub snapshots: u64,
    /// Whether any event has another position than before.
    pub positions_changed: bool,
    /// Whether a stream that had lost its first events now starts at revision 0.
    pub revisions_changed: bool,
    /// SQL read models that will replay the log into the target.
    pub rebuilt: Vec<String>,
    /// Generations of stored views, which are not copied, and so are built again.
    pub rebuilt_views: Vec<String>,
    /// SQL read models for which the target has no database.
    pub left_out: Vec<String>,
    /// Processors whose checkpoints are in another context's log, and so were not remapped.
    pub following_contexts: Vec<String>,
    /// Whether the source lists tenants, which have stores of their own.
    pub has_tenants: bool,
    /// What has become of the keys of personal values.
    #[serde(flatten)]
    pub keyrings: CopiedKeys,
    /// Each rule for sealing, with how many events this run has changed by it.
    pub sealed: BTreeMap<String, u64>,
}

/// How far a copy has got, stored in the target. Without it, a second run would undo what the
/// application has done there since.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Marker {
    /// The fingerprint of the source.
    source: Uuid,
    /// Where the listing of the source's keys resumes. `keys` counts those copied before that
    /// point.
    keys_from: Option<String>,
    keys: u64,
    is_done: bool,
    /// Set once the keys of personal values are copied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keyrings: Option<CopiedKeys>,
    /// The rules by which events are sealed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    sealed: Vec<String>,
}

/// Copies `source` to a `target` that is empty, or that holds an unfinished copy of it.
///
/// `progress` is told how many things of each stage are done.
///
/// # Errors
/// If either store is in use or fails, or if the target holds anything else.
pub async fn copy(
    source: &Arc<dyn Store>,
    target: &Arc<dyn Store>,
    sealing: &Sealing,
    progress: &(dyn Fn(Stage, u64) + Sync),
) -> Result<Copied, Error> {
    if let Some(command) = unfinished::transfer_into(&**source).await? {
        return Err(Error::conflict(format!(
            "the source is itself an unfinished {command}; finish that one first"
        )));
    }
    check_is_idle(source, "source").await?;
    keys::page(&**source, None).await?;
    let before = fingerprint(&**source).await?;
    let mut sealer = Sealer::new(sealing, target);
    let sealed: Vec<_> = sealer.counts().into_keys().collect();
    let mut marker = match read_marker(target).await? {
        // The target has keys of its own by now, which a new start would mix up with the source's.
        Some(marker)
            if marker.sealed != sealed || (marker.source != before && !sealed.is_empty()) =>
        {
            return Err(Error::conflict(
                "the target holds a copy with other `--seal` rules, or a sealed one of the source as it \
                 was then; copy to an empty store",
            ));
        }
        Some(Marker { is_done: true, source, .. }) if source == before => {
            return Ok(Copied { was_complete: true, ..Copied::default() });
        }
        Some(Marker { is_done: true, .. }) => {
            return Err(Error::conflict(
                "the target holds a finished copy, of another source or of this one as it was \
                 then; it may have been used since, so copy to an empty store",
            ));
        }
        Some(marker) if marker.source == before => marker,
        Some(_) => Marker { source: before, ..Marker::default() },
        None => {
            check_unused(&**target).await?;
            Marker { source: before, sealed, ..Marker::default() }
        }
    };
    check_is_idle(target, "target").await?;

    let mut report = Copied::default();
    let (positions, java_categories) =
        copy_log(source, target, &mut marker, &mut sealer, progress, &mut report).await?;
    report.keyrings = marker.keyrings.unwrap_or_default();
    report.sealed = sealer.counts();
    // Only a run that has seen every event can tell.
    if let Some((rule, _)) =
        report.sealed.iter().find(|(_, count)| **count == 0 && report.present == 0)
    {
        return Err(Error::invalid(format!(
            "`{rule}` has found no plain value. Check its names against `dewdrop read`, and copy to an \
             empty store; if it is right, run the command again"
        )));
    }
    loop {
        let page = keys::page(&**source, marker.keys_from.as_deref()).await?;
        let count = keys::store(&**target, page.keys, &java_categories).await?;
        report.keys = marker.keys + count;
        progress(Stage::Keys, report.keys);
        let Some(next) = page.next else { break };
        (marker.keys_from, marker.keys) = (Some(next), report.keys);
        if count > 0 {
            write_marker(&**target, &marker).await?;
        }
    }
    // A timer that an earlier run copied may since have fired at the source.
    for kind in kinds_of_work(&**source).await? {
        Slots::<()>::new(target, kind).clear().await?;
    }
    let mut copier = SlotCopier {
        source,
        target: &**target,
        positions: &positions,
        progress,
        seen: 0,
        keeps_snapshots: sealing.rules.is_empty(),
    };
    copier.copy_all(&mut report).await?;
    if fingerprint(&**source).await? != before {
        return Err(Error::conflict(
            "the source changed during the copy, so the target must not be used yet; stop the \
             application, and run the command again",
        ));
    }
    write_marker(&**target, &Marker { is_done: true, ..marker }).await?;
    Ok(report)
}

/// Copies the events. Returns the map of positions, and the categories whose events show that Java
/// Dewdrop uses them.
async fn copy_log<'a>(
    source: &'a Arc<dyn Store>,
    target: &'a Arc<dyn Store>,
    marker: &mut Marker,
    sealer: &mut Sealer<'_>,
    progress: &(dyn Fn(Stage, u64) + Sync),
    report: &mut Copied,
) -> Result<(Positions<'a>, BTreeSet<String>), Error> {
    let mut writer = LogWriter::new(&**target);
    writer.goes_by_id = !marker.sealed.is_empty();
    let mut has_begun = false;
    let mut positions = Positions::new(&**source, &**target);
    let mut log = LogReader::new(&**source, Position::START, Filter::all());
    let mut java_categories = BTreeSet::new();
    let class_key = memchr::memmem::Finder::new(AGGREGATE_CLASS);
    while let Some(events) = log.page().await? {
        let for_java =
            events.iter().filter(|event| class_key.find(event.data.metadata()).is_some());
        java_categories.extend(for_java.map(|event| category_of(&event.stream).to_owned()));
        let mut entries: Vec<_> = events.iter().map(LogLine::from).collect();
        let mut new = writer.pass_over(&entries).await?;
        if new.len() < entries.len() && !std::mem::replace(&mut has_begun, true) {
            begin(source, target, marker).await?;
        }
        sealer.seal(&mut entries[new.len()..]).await?;
        new.extend(writer.write(&entries[new.len()..]).await?);
        for (event, (position, revision)) in events.iter().zip(new) {
            positions.note(event.position, position);
            report.revisions_changed |= event.revision != revision;
        }
        (report.present, report.written) = writer.counts();
        progress(Stage::Events, report.present + report.written);
    }
    if writer.has_more().await? {
        return Err(Error::conflict(
            "the target has events that the source lacks; copy to an empty store",
        ));
    }
    if !has_begun {
        begin(source, target, marker).await?;
    }
    report.positions_changed = !positions.are_same;
    Ok((positions, java_categories))
}

/// Marks the target as an unfinished copy, and gives it the keys of personal values, which sealing
/// needs. If the marker shows in the source, the two URLs name the same store.
async fn begin(
    source: &Arc<dyn Store>,
    target: &Arc<dyn Store>,
    marker: &mut Marker,
) -> Result<(), Error> {
    write_marker(&**target, marker).await?;
    if unfinished::transfer_into(&**source).await? == Some(COPY) {
        Slots::<Marker>::new(source, TRANSFER).remove(COPY).await?;
        return Err(Error::conflict(
            "the source and the target are the same store; name another target",
        ));
    }
    if marker.keyrings.is_none() {
        marker.keyrings = Some(copy_keyrings(source, target).await?);
        write_marker(&**target, marker).await?;
    }
    Ok(())
}

async fn read_marker(store: &Arc<dyn Store>) -> Result<Option<Marker>, Error> {
    Ok(Slots::new(store, TRANSFER).read(COPY).await?.map(|stored| stored.value))
}

async fn write_marker(store: &dyn Store, marker: &Marker) -> Result<(), Error> {
    slots::put(store, TRANSFER, COPY, &encode(marker)?).await
}

pub(super) async fn check_is_idle(store: &Arc<dyn Store>, role: &str) -> Result<(), Error> {
    let states = Slots::<ProcessorState>::new(store, PROCESSOR);
    let now = Clock::default().micros();
    let mut listing = states.list("");
    while let Some(state) = listing.next().await? {
        if let Some((node, until)) = state.value.nodes.iter().find(|(_, until)| **until > now) {
            return Err(Error::conflict(format!(
                "the {role} is in use: the node {node:?} runs {:?}; stop the application, or if it \
                 has just died, wait {} s for its lease to end",
                state.key,
                (until - now) / 1_000_000 + 1
            )));
        }
    }
    Ok(())
}

/// Refuses a target on which an application has done work. One that was only started on the empty
/// store has nothing there to lose.
async fn check_unused(target: &dyn Store) -> Result<(), Error> {
    let kinds = kinds_of_work(target).await?;
    let mut is_used = !kinds.is_empty() && last_event(target).await?.is_some();
    for kind in &kinds {
        is_used = is_used || !target.list_slots(kind, "", 1).await?.is_empty();
    }
    if is_used {
        return Err(Error::conflict(
            "an application has already run on the target, so nothing was written; copy to an empty store",
        ));
    }
    Ok(())
}

/// A hash of the last event's id and the versions of all copied slots except snapshots, which shows
/// whether the store has changed.
async fn fingerprint(store: &dyn Store) -> Result<Uuid, Error> {
    let mut print = last_event(store).await?.map(|event| event.data.id()).unwrap_or_default();
    let work = kinds_of_work(store).await?;
    for kind in work.iter().map(String::as_str).chain(PLAIN).chain([PROCESSOR]).chain(FINGERPRINTED)
    {
        let mut pages = slots::pages(store, kind);
        while let Some(page) = pages.next().await? {
            for slot in page {
                let version = u64::from(slot.version);
                print = derived_id(print, format_args!("{kind} {} {version}", slot.key));
            }
        }
    }
    Ok(print)
}
