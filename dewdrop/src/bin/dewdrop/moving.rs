//! `export`, `import` and `copy`.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek};
use std::path::Path;

use dewdrop::__private::transfer::{
    self, Copied, ImportedRings, Lines, LogLine, LogReader, LogWriter, SealRule, Sealing, Stage,
};
use dewdrop::serde_json::{self, json};
use dewdrop::store::{Filter, Store};
use dewdrop::{Error, ErrorKind, Position};

use crate::arguments::KeyStore;
use crate::failure::Failure;
use crate::progress::ProgressLine;
use crate::repeats::{Repeat, Repeats};
use crate::{Invocation, personal};

/// Where positions have no gaps, the head is the number of events.
fn total(store: &dyn Store, head: Position) -> Option<u64> {
    store.database().map(|_| head.into())
}

pub fn export(invocation: &mut Invocation, url: &str) -> Result<(), Failure> {
    let store = invocation.open(url)?;
    // It ends here, however busy the application is.
    let head = invocation.runtime.block_on(store.head())?;
    let progress =
        if io::stdout().is_terminal() { ProgressLine::default() } else { ProgressLine::start() };
    let mut log = LogReader::new(&*store, Position::START, Filter::all());
    let mut done = 0;
    let mut has_warned = false;
    while let Some(page) = invocation.runtime.block_on(log.page())? {
        for event in &page {
            if event.position > head {
                return Ok(());
            }
            if !has_warned && transfer::has_sealed_value(&event.data) {
                has_warned = true;
                invocation.output.aside(personal::NO_KEYS_IN_EXPORT);
            }
            invocation.output.escaped(&LogLine::from(event).to_line(None))?;
        }
        done += page.len() as u64;
        progress.show("Exporting events", done, total(&*store, head));
    }
    Ok(())
}

pub fn import(invocation: &mut Invocation, url: &str, path: &Path) -> Result<(), Failure> {
    let name = if path == "-" { "standard input".to_owned() } else { path.display().to_string() };
    let unreadable = |error| Failure::Message(format!("cannot read {name}: {error}"));
    let mut file = rereadable(path).map_err(unreadable)?;
    let progress = ProgressLine::start();

    let bad = |error| Failure::Message(format!("{name}, {error}; nothing was written"));
    let mut lines = Lines::new(&file).map_err(bad)?;
    let mut total = 0;
    let no_room = |error| {
        let folder = std::env::temp_dir();
        Failure::Message(format!("cannot sort the ids of {name} in {}: {error}", folder.display()))
    };
    let mut repeats = Repeats::default();
    while let Some(batch) = lines.batch().map_err(bad)? {
        for (entry, &line) in batch.iter().zip(lines.numbers()) {
            repeats.add(entry.id(), line).map_err(no_room)?;
        }
        total += batch.len() as u64;
        progress.show("Checking events", total, None);
    }
    if let Some(Repeat { id, first_line, line }) = repeats.first().map_err(no_room)? {
        let problem = format!(
            "line {line}: the id {id} is repeated from line {first_line}, as in an export that was \
             saved twice; remove the repeats, or give each event an id of its own"
        );
        return Err(bad(Error::new(ErrorKind::Invalid, problem)));
    }
    // What is added to the file from now on has not been checked.
    let checked = file.stream_position().map_err(unreadable)?;
    file.rewind().map_err(unreadable)?;

    let store = invocation.open_or_create(url)?;
    let changed = |error| Failure::Message(format!("{name} changed during the import: {error}"));
    let mut lines = Lines::new(file.take(checked)).map_err(changed)?;
    let mut writer = LogWriter::new(&*store);
    let mut rings = ImportedRings::default();
    while let Some(batch) = lines.batch().map_err(changed)? {
        invocation.runtime.block_on(writer.take(&batch)).map_err(interrupted)?;
        rings.add(&batch);
        let (present, written) = writer.counts();
        progress.show("Importing events", present + written, Some(total));
    }
    invocation.runtime.block_on(rings.store(&store)).map_err(interrupted)?;
    invocation.runtime.block_on(writer.finish()).map_err(interrupted)?;
    drop(progress);
    let (present, written) = writer.counts();
    if invocation.output.is_json {
        let mut report = json!({ "written": written, "present": present });
        if rings.needs_keys() {
            report["notes"] = json!([personal::NO_KEYS_IN_IMPORT]);
        }
        return invocation.output.json(&report);
    }
    invocation.output.text(&format!("Imported {}.", events(written, present)))?;
    if rings.needs_keys() { invocation.output.text(personal::NO_KEYS_IN_IMPORT) } else { Ok(()) }
}

/// The input is read twice, so a pipe is first saved in a temporary file.
fn rereadable(path: &Path) -> io::Result<File> {
    let mut pipe: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else {
        let file = File::open(path)?;
        if file.metadata()?.is_file() {
            return Ok(file);
        }
        Box::new(file)
    };
    let folder = std::env::temp_dir();
    let mut save = || {
        // It has no name, so it goes when the process ends, however that happens.
        let mut file = tempfile::tempfile()?;
        io::copy(&mut pipe, &mut file)?;
        file.rewind().map(|()| file)
    };
    save().map_err(|error: io::Error| {
        io::Error::other(format!("{error}, while it was being saved in {}", folder.display()))
    })
}

pub fn copy(
    invocation: &mut Invocation,
    url: &str,
    to_url: &str,
    rules: Vec<SealRule>,
    key_store: &KeyStore,
) -> Result<(), Failure> {
    let source = invocation.open(url).map_err(Failure::opening("source"))?;
    let key_store =
        if rules.is_empty() { None } else { personal::open_key_store(invocation, key_store)? };
    let sealing = Sealing { rules, key_store };
    let target = invocation.open_or_create(to_url).map_err(Failure::opening("target"))?;
    let total = total(&*source, invocation.runtime.block_on(source.head())?);
    let progress = ProgressLine::start();
    let show = |stage, done| match stage {
        Stage::Events => progress.show("Copying events", done, total),
        Stage::Keys => progress.show("Copying keys", done, None),
        Stage::Slots => progress.show("Copying sagas, timers, letters and snapshots", done, None),
    };
    let copied = invocation
        .runtime
        .block_on(transfer::copy(&source, &target, &sealing, &show))
        .map_err(interrupted)?;
    drop(progress);
    if invocation.output.is_json {
        let mut report =
            serde_json::to_value(&copied).map_err(|error| Failure::Message(error.to_string()))?;
        report["notes"] = notes(&copied).into();
        return invocation.output.json(&report);
    }
    let Copied {
        written, present, keys, processors, sagas, timers, dead_letters, snapshots, ..
    } = copied;
    if copied.was_complete {
        invocation
            .output
            .text("The target already holds a finished copy, so nothing was written.")?;
    } else {
        invocation.output.text(&format!("Copied {}.", events(written, present)))?;
        invocation.output.text(&format!(
            "Checkpoints: {processors}. Keys: {keys}. Sagas: {sagas}. Timers: {timers}. \
             Dead letters: {dead_letters}. Snapshots: {snapshots}."
        ))?;
    }
    notes(&copied).iter().try_for_each(|note| invocation.output.text(note))
}

pub fn accept(invocation: &mut Invocation, url: &str) -> Result<(), Failure> {
    let store = invocation.open(url)?;
    let accepted = invocation.runtime.block_on(transfer::accept(&*store))?;
    if accepted.is_none() && invocation.runtime.block_on(transfer::accept_missing_keys(&store))? {
        return match invocation.output.is_json {
            true => invocation.output.json(&json!({ "accepted": "keys" })),
            false => invocation.output.text("The import is accepted without its keys. Events with personal values fail to decode."),
        };
    }
    if invocation.output.is_json {
        return invocation.output.json(&json!({ "accepted": accepted }));
    }
    invocation.output.text(&match accepted {
        Some(command) => {
            format!("The unfinished {command} is accepted. What it had not stored is missing.")
        }
        None => "No copy or import into this store is unfinished.".to_owned(),
    })
}

fn interrupted(error: Error) -> Failure {
    match error.kind() {
        ErrorKind::Store | ErrorKind::OutcomeUnknown => Failure::Message(format!(
            "{error}; the same command goes on from here when it is run again"
        )),
        _ => error.into(),
    }
}

fn events(written: u64, present: u64) -> String {
    let noun = if written == 1 { "event" } else { "events" };
    match present {
        0 => format!("{written} {noun}"),
        _ => format!("{written} {noun}, after the {present} already there"),
    }
}

/// What the operator still has to see to.
fn notes(copied: &Copied) -> Vec<String> {
    let mut notes = vec!["Positions that you saved yourself do not carry over.".to_owned()];
    if copied.positions_changed {
        notes.push(
            "Positions have changed. Give an empty database to each SQL read model that has its \
             own, and reset the processors of other contexts that follow this one."
                .to_owned(),
        );
    }
    if copied.revisions_changed {
        notes.push(
            "Streams that were truncated now start at revision 0. Revisions that you saved, and \
             the receipts that their idempotency keys give, are no longer right."
                .to_owned(),
        );
    }
    let about = [
        (
            &copied.rebuilt,
            "These SQL read models are rebuilt at the next start, as after a reset, so their \
             handlers run again unless they have `replay = false`",
        ),
        (&copied.rebuilt_views, "These stored views are built again at the next start"),
        (
            &copied.left_out,
            "The target has no SQL database, so these SQL read models are left out, with their \
             letters and unsent commands; each is rebuilt in a database of its own, and all its \
             handlers run again",
        ),
        (
            &copied.following_contexts,
            "These checkpoints are in another context's log, and hold only while that keeps its \
             positions",
        ),
    ];
    let apply = about.into_iter().filter(|(names, _)| !names.is_empty());
    notes.extend(apply.map(|(names, note)| format!("{note}: {}.", names.join(", "))));
    if copied.has_tenants {
        notes.push("Each tenant that has a store of its own needs a copy of its own.".to_owned());
    }
    notes.extend(personal::notes(copied));
    notes
}
