//! Traces what the program under test reads.

use std::collections::{BTreeMap, BTreeSet};

use dewdrop_runtime::__private::schema::{Shape, Stored, StoredProgram, Traceable};

use super::lock::{Key, Lock, LockEntry};

/// One stored thing of the program. The shape of an earlier version is what its upcaster reads.
pub(super) struct Current<'a> {
    pub stored: &'a Stored,
    pub entry: LockEntry,
}

pub(super) type Program<'a> = BTreeMap<Key, Current<'a>>;

/// `locked` supplies names to look for: serde does not list the aliases of a flattened field.
pub(super) fn trace<'a>(program: &'a StoredProgram, locked: &Lock) -> Program<'a> {
    let owned =
        |names: &mut dyn Iterator<Item = &&str>| names.map(|&name| name.to_owned()).collect();
    let current = |stored: &'a Stored| {
        let mut names = BTreeSet::new();
        let is_own = |key: &Key| {
            key.kind == stored.kind
                && (key.name == stored.name || stored.aliases.contains(&key.name.as_str()))
        };
        for (_, entry) in locked.iter().filter(|(key, _)| is_own(key)) {
            entry.shapes.iter().for_each(|(_, shape)| collect_names(shape, &mut names));
        }
        let readers =
            stored.upcasters.iter().map(|(_, reader)| reader).chain(&stored.code).collect();
        let entry = LockEntry {
            aliases: owned(&mut stored.aliases.iter()),
            associations: owned(&mut stored.associations.iter()),
            deadlines: owned(&mut stored.deadlines.iter()),
            ids: stored.ids.clone(),
            tags: stored.tags.clone(),
            shapes: (1..).zip(shapes(readers, names)).collect(),
            ..LockEntry::default()
        };
        (key_of(stored, program), Current { stored, entry })
    };
    program.items.iter().map(current).collect()
}

/// The next run will look for the names that these shapes have, so this one does too. Otherwise an
/// unchanged program could change the file.
fn shapes(readers: Vec<&Traceable>, mut names: BTreeSet<String>) -> Vec<Shape> {
    loop {
        let known = names.len();
        let shapes: Vec<_> = readers.iter().map(|reader| reader.shape(&names)).collect();
        shapes.iter().for_each(|shape| collect_names(shape, &mut names));
        if names.len() == known {
            return shapes;
        }
    }
}

fn key_of(stored: &Stored, program: &StoredProgram) -> Key {
    let Stored { kind, name, context, module, .. } = stored;
    let is_namesake =
        |other: &&Stored| (kind, name, context) == (&other.kind, &other.name, &other.context);
    let module = module.filter(|_| program.items.iter().filter(is_namesake).count() > 1);
    Key {
        kind: *kind,
        name: (*name).to_owned(),
        context: context.clone(),
        module: module.map(str::to_owned),
    }
}

fn collect_names(shape: &Shape, names: &mut BTreeSet<String>) {
    match shape {
        Shape::Struct(object) => {
            names.extend(object.fields.iter().flat_map(|field| field.names()).cloned());
        }
        Shape::Enum(choice) => names.extend(choice.variants.keys().cloned()),
        _ => {}
    }
    shape.parts().into_iter().for_each(|part| collect_names(part, names));
}
