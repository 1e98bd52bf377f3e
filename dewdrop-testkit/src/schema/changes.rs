//! Finds what has become of each locked name, and gives the next lock.

use std::collections::BTreeSet;

use dewdrop_runtime::__private::schema::{Shape, StoredKind, Struct};

use super::compare;
use super::lock::{Key, Lock, LockEntry};
use super::problem::{Kind, Problem};
use super::program::{Current, Program};

/// The lock for `program`, and a message for each way in which data that `old` describes would not
/// survive. The lock forgets what has a problem, which is how an overwrite accepts it.
pub(super) fn apply(
    old: &Lock,
    program: &Program<'_>,
    retired: &BTreeSet<String>,
) -> (Lock, Vec<String>) {
    let mut changes = Changes { old, program, retired, history: Lock::new(), problems: Vec::new() };
    old.iter().for_each(|(key, entry)| changes.follow(key, entry));
    let Changes { history: mut lock, problems, .. } = changes;
    for (key, current) in program {
        let earlier = lock.remove(key).unwrap_or_default();
        let is_unknown =
            |(version, _): &&_| earlier.shapes.iter().all(|(known, _)| known != version);
        let mut shapes: Vec<_> = current.entry.shapes.iter().filter(is_unknown).cloned().collect();
        shapes.extend(earlier.shapes);
        shapes.sort_by_key(|(version, _)| *version);
        lock.insert(
            key.clone(),
            LockEntry { shapes, dropped: earlier.dropped, ..current.entry.clone() },
        );
    }
    (lock, problems)
}

struct Changes<'a> {
    old: &'a Lock,
    program: &'a Program<'a>,
    retired: &'a BTreeSet<String>,
    /// What the next lock keeps of this one: retired entries, and the shapes of earlier versions.
    history: Lock,
    problems: Vec<String>,
}

impl<'a> Changes<'a> {
    fn follow(&mut self, key: &Key, entry: &LockEntry) {
        let mut followed = BTreeSet::new();
        for name in [&key.name].into_iter().chain(&entry.aliases) {
            let readers = self.readers_of(key, name);
            if readers.is_empty() {
                self.lose(key, entry, name);
                continue;
            }
            // The lock has no module for a command that had no namesake, so either may be the one.
            let outcomes = readers.iter().map(|(own, current)| (*own, check(key, entry, current)));
            let Some((own, outcome)) = outcomes.min_by_key(|(_, one)| one.problems.len()) else {
                continue;
            };
            if followed.insert(own) {
                self.check_saga_names(key, entry, &self.program[own].entry);
                self.keep(own, outcome);
            }
        }
    }

    /// What the program has for data that is stored as `key`, under `name`.
    fn readers_of(&self, key: &Key, name: &String) -> Vec<(&'a Key, &'a Current<'a>)> {
        let reads = |(own, current): &(&Key, &Current<'_>)| {
            (own.kind, &own.context) == (key.kind, &key.context)
                && (own.name == *name || current.entry.aliases.contains(name))
                && (own.module.is_none() || key.module.is_none() || own.module == key.module)
        };
        self.program.iter().filter(reads).collect()
    }

    fn keep(&mut self, key: &Key, outcome: Findings) {
        self.problems.extend(outcome.problems);
        let history = self.history.entry(key.clone()).or_default();
        history.dropped.extend(outcome.earlier.dropped);
        for shape in outcome.earlier.shapes {
            if !history.shapes.contains(&shape) {
                history.shapes.push(shape);
            }
        }
    }

    /// Nothing reads what is stored under `name`, which is that of `key` or one of its aliases.
    fn lose(&mut self, key: &Key, entry: &LockEntry, name: &String) {
        if self.retired.contains(name) {
            let retired = LockEntry { is_retired: true, aliases: BTreeSet::new(), ..entry.clone() };
            self.history.insert(Key { name: name.clone(), ..key.clone() }, retired);
            return;
        }
        let retire = format!("`.retired([{name:?}])`");
        let title = title(key);
        if *name != key.name {
            return self.problems.push(format!(
                "{title}: nothing reads its earlier name `{name}`, which stored events may have. \
                 Keep `#[event(alias = {name:?})]`, or if they may go unread add {retire} to the \
                 builder."
            ));
        }
        let loss = match key.kind {
            StoredKind::Aggregate => "its streams would no longer be found",
            StoredKind::Command => "those that are scheduled or wait to be sent would fail",
            StoredKind::Event => "its stored events would have no type",
            StoredKind::Processor => {
                "under another name it would lose its checkpoint and dead letters"
            }
            StoredKind::ReadModel => {
                "under another name it would apply every event to its rows again"
            }
            StoredKind::Saga => "its running sagas and their deadlines would be left behind",
        };
        let attribute = match key.kind {
            StoredKind::Processor => "event_processor",
            _ => key.kind_word(),
        };
        let mut keep = format!("keep the stored name with `#[{attribute}(name = {name:?})]`");
        if key.kind == StoredKind::Event {
            keep += &format!(" or `#[event(alias = {name:?})]`");
        }
        let is_new = |own: &&Key| own.kind == key.kind && !self.old.contains_key(own);
        let added: Vec<_> = self.program.keys().filter(is_new).collect();
        let remedy = match added.iter().find(|own| own.name == *name) {
            Some(moved) if moved.context != key.context => {
                "Each context has its own store, so keep it in the one that it was in".to_owned()
            }
            Some(_) => "Only its module tells it from its namesake, so keep it there".to_owned(),
            None if added.is_empty() => format!("If it was renamed, {keep}"),
            None => {
                let names: Vec<_> = added.iter().take(5).map(|own| own.name.as_str()).collect();
                format!("If it was renamed to `{}`, {keep}", names.join("` or `"))
            }
        };
        self.problems.push(format!(
            "{title} is gone, and {loss}. {remedy}. If it was removed on purpose, add {retire} to \
             the builder."
        ));
    }

    fn check_saga_names(&mut self, key: &Key, old: &LockEntry, new: &LockEntry) {
        let title = title(key);
        let is_lost = |name: &&String| !self.retired.contains(*name);
        let if_on_purpose =
            |name| format!("If it was removed on purpose, add `.retired([{name:?}])`");
        for name in old.deadlines.difference(&new.deadlines).filter(is_lost) {
            self.problems.push(format!(
                "{title}: the deadline `{name}` has no handler, and running sagas may wait for it. \
                 Keep `#[deadline_handler(name = {name:?})]`. {} to the builder.",
                if_on_purpose(name)
            ));
        }
        for name in old.associations.difference(&new.associations).filter(is_lost) {
            self.problems.push(format!(
                "{title}: no handler uses the association `{name}`, by which events find its \
                 running sagas. If the property was renamed, add `association_key = {name:?}`. \
                 {} to the builder.",
                if_on_purpose(name)
            ));
        }
    }
}

fn title(key: &Key) -> String {
    let mut title = format!("{} `{}`", key.kind_word().replace('_', " "), key.name);
    title.extend(key.module.iter().map(|module| format!(" of the module `{module}`")));
    title.extend(key.context.iter().map(|context| format!(" in the context `{context}`")));
    title
}

#[derive(Default)]
struct Findings {
    problems: Vec<String>,
    /// The locked shapes that upcasters now read, and the fields that they drop.
    earlier: LockEntry,
}

/// Compares each locked shape with the code that now reads its version.
fn check(key: &Key, old: &LockEntry, current: &Current<'_>) -> Findings {
    let (new, stored) = (&current.entry, current.stored);
    let mut title = title(key);
    if stored.rust_name.rsplit("::").next() != Some(&key.name) {
        title += &format!(" (`{}`)", stored.rust_name);
    }
    let mut outcome = Findings::default();
    if old.ids != new.ids {
        let written = |entry: &LockEntry| {
            entry.ids.first().map_or("as they are".to_owned(), |id| format!("like `{id}`"))
        };
        outcome.problems.push(format!(
            "{title}: its ids were written {} and are now written {}. That text names their \
             streams, so each aggregate would start out empty. Keep the id's `Display`.",
            written(old),
            written(new)
        ));
    }
    let (was, now) = (old.version(), new.version());
    if now < was {
        outcome.problems.push(format!(
            "{title}: its version went down from {was} to {now}, and events at version {was} would \
             not be read. Keep `version = {was}` and its upcasters."
        ));
        return outcome;
    }
    for (version, shape) in &old.shapes {
        let index = *version as usize - 1;
        let mut problems = match (shape, &new.shapes[index].1) {
            // A saga reads the state of a unit struct as one with no fields.
            (Shape::Null, now @ Shape::Struct(fields)) if key.kind == StoredKind::Saga => {
                compare::problems(
                    &Shape::Struct(Struct { fields: Vec::new(), ..fields.clone() }),
                    now,
                )
            }
            (_, now) => compare::problems(shape, now),
        };
        let Some((upcaster, _)) = stored.upcasters.get(index) else {
            let otherwise = match key.kind {
                StoredKind::Event => format!(
                    ". Or set `version = {}`, and add an `#[upcaster(event = .., from = {now})]`",
                    now + 1
                ),
                _ => String::new(),
            };
            let explained = problems.iter().map(Problem::explain);
            let message = |(what, mut remedy): (String, String)| {
                if key.kind == StoredKind::Saga && remedy.contains("serde(alias") {
                    remedy += ". While two releases run, a saga needs `rename` in place of `alias`";
                }
                format!("{title}: {what}. {remedy}{otherwise}.")
            };
            outcome.problems.extend(explained.map(message));
            continue;
        };
        // An upcaster is how a field is removed, so a new one may leave fields unread. It may not
        // also read one that was never stored, which is how a misspelt name looks.
        let is_dropped = |problem: &mut Problem| {
            let is_known = || old.dropped.contains(&(*version, problem.path_text()));
            matches!(&problem.kind, Kind::FieldDropped { added }
                if (*version == was && added.is_empty()) || is_known())
        };
        let dropped: Vec<_> = problems.extract_if(.., is_dropped).collect();
        if problems.is_empty() {
            outcome.earlier.shapes.push((*version, shape.clone()));
            outcome.earlier.dropped.extend(dropped.iter().map(|one| (*version, one.path_text())));
        }
        outcome.problems.extend(problems.iter().map(|problem| {
            format!(
                "{title}, version {version}, as the upcaster `{upcaster}` reads it: {}. Give the \
                 upcaster's argument the shape that the lock file has for version {version}, or \
                 take a `serde_json::Value`.",
                problem.explain().0
            )
        }));
    }
    outcome
}
