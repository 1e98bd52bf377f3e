//! A lock as text.

use dewdrop_runtime::__private::schema::{
    Enum, Field, Others, Presence, Rest, Shape, StoredKind, Struct,
};

use super::lock::{Key, Lock, LockEntry};
use super::words::{FORMAT, LISTS, OTHERS, all_samples, is_bare, named_shapes};

const HEADER: &str = "\
# What this program stores. `dewdrop_testkit::assert_schema` writes this file: commit it.
# What is marked `opaque` could not be traced, so changes inside it are not checked.
";

pub(super) fn lock(lock: &Lock) -> String {
    let mut text = format!("{HEADER}format {FORMAT}\n");
    for (key, entry) in lock {
        text.push('\n');
        write_entry(&mut text, key, entry);
    }
    text + "\nend\n"
}

fn quoted(name: &str) -> String {
    serde_json::Value::from(name).to_string()
}

fn name(name: &str) -> String {
    if is_bare(name) { name.to_owned() } else { quoted(name) }
}

fn line(text: &mut String, depth: usize, content: &str) {
    text.extend([&"  ".repeat(depth), content, "\n"]);
}

fn write_entry(text: &mut String, key: &Key, entry: &LockEntry) {
    let mut title = format!("{} {}", key.kind_word(), name(&key.name));
    title.extend(key.context.iter().map(|context| format!(" in {}", name(context))));
    title.extend(key.module.iter().map(|module| format!(" from {}", name(module))));
    line(text, 0, &title);
    if entry.is_retired {
        line(text, 1, "retired");
    }
    let lists = [
        ("alias", &entry.aliases),
        ("association", &entry.associations),
        ("deadline", &entry.deadlines),
        ("id", &entry.ids),
        ("tag", &entry.tags),
    ];
    for (word, names) in lists {
        names.iter().for_each(|one| line(text, 1, &format!("{word} {}", name(one))));
    }
    for (version, path) in &entry.dropped {
        line(text, 1, &format!("upcaster {version} drops {}", name(path)));
    }
    for (version, shape) in &entry.shapes {
        let label = match key.kind {
            StoredKind::Event => format!("version {version}"),
            _ => key.shape_word().unwrap_or_default().to_owned(),
        };
        write_shape(text, 1, &label, shape, "");
    }
}

fn write_shape(text: &mut String, depth: usize, label: &str, shape: &Shape, notes: &str) {
    let (words, parts) = describe(shape);
    line(text, depth, &format!("{label}: {words}{notes}"));
    let depth = depth + 1;
    match parts {
        Parts::None => {}
        Parts::Numbered(items) => {
            for (index, item) in items.iter().enumerate() {
                write_shape(text, depth, &index.to_string(), item, "");
            }
        }
        Parts::Map(key, value) => {
            write_shape(text, depth, "key", key, "");
            write_shape(text, depth, "value", value, "");
        }
        Parts::Struct(object) => write_fields(text, depth, object),
        Parts::Enum(choice) => write_variants(text, depth, choice),
    }
}

fn write_fields(text: &mut String, depth: usize, object: &Struct) {
    for field in &object.fields {
        write_shape(text, depth, &name(&field.name), &field.shape, &notes_on(field));
    }
    match &object.rest {
        Rest::Ignored => {}
        Rest::Refused => line(text, depth, &format!("{OTHERS} refused")),
        Rest::Opaque => line(text, depth, &format!("{OTHERS} opaque")),
        Rest::Kept(value) => write_shape(text, depth, OTHERS, value, ""),
    }
}

fn notes_on(field: &Field) -> String {
    let presence = match field.presence {
        Presence::Required => "",
        Presence::Optional => ", may be missing",
        Presence::Opaque => ", default opaque",
    };
    let aliases = field.aliases.iter().map(|alias| format!(", alias {}", name(alias)));
    [presence.to_owned()].into_iter().chain(aliases).collect()
}

fn write_variants(text: &mut String, depth: usize, choice: &Enum) {
    for (variant, content) in &choice.variants {
        match content {
            None => line(text, depth, &name(variant)),
            Some(content) => write_shape(text, depth, &name(variant), content, ""),
        }
    }
    match choice.others {
        Others::Refused => {}
        Others::Accepted => line(text, depth, &format!("{OTHERS} accepted")),
        Others::Opaque => line(text, depth, &format!("{OTHERS} opaque")),
    }
}

/// What goes on the lines below a shape's own.
enum Parts<'a> {
    None,
    Numbered(&'a [Shape]),
    Map(&'a Shape, &'a Shape),
    Struct(&'a Struct),
    Enum(&'a Enum),
}

/// A shape's own line.
pub(super) fn summary(shape: &Shape) -> String {
    describe(shape).0
}

fn describe(shape: &Shape) -> (String, Parts<'_>) {
    if let Some((word, _)) = named_shapes().iter().find(|(_, named)| named == shape) {
        return ((*word).to_owned(), Parts::None);
    }
    let alone = |words: String| (words, Parts::None);
    match shape {
        Shape::Integer(least, most) => alone(format!("integer {least} to {most}")),
        Shape::Text(accepted) => {
            let refused = &all_samples() - accepted;
            let (word, samples) = if refused.len() < accepted.len() {
                ("unlike", &refused)
            } else {
                ("like", accepted)
            };
            alone(format!("string {word} {}", Vec::from_iter(samples.iter().copied()).join(" ")))
        }
        Shape::List(kind, item) => {
            let word = LISTS.iter().find(|(known, _)| known == kind).map_or("", |(_, word)| word);
            after(&format!("{word} of"), describe(item))
        }
        Shape::Tuple(items) => match &items[..] {
            [first, rest @ ..] if rest.len() > 2 && rest.iter().all(|item| item == first) => {
                after(&format!("array {} of", items.len()), describe(first))
            }
            _ => ("tuple".to_owned(), Parts::Numbered(items)),
        },
        Shape::Map(key, value) => ("map".to_owned(), Parts::Map(key, value)),
        Shape::Struct(object) => {
            let words = if object.is_flattened { "struct with flatten" } else { "struct" };
            (words.to_owned(), Parts::Struct(object))
        }
        Shape::Enum(choice) => {
            let tag = choice.tag.as_ref().map(|tag| format!(" by {}", name(tag)));
            (format!("enum{}", tag.unwrap_or_default()), Parts::Enum(choice))
        }
        Shape::OneOf(choices) => match &choices[..] {
            [Shape::Null, rest @ ..] => after("option of", describe_choices(rest)),
            all => describe_choices(all),
        },
        Shape::Personal(inner) => after("personal", describe(inner)),
        Shape::Labelled(label, inner) => after(&format!("#{label} ="), describe(inner)),
        Shape::Repeat(label) => alone(format!("#{label}")),
        Shape::Opaque(opaque) => {
            let kind = if opaque.is_text { "string" } else { "value" };
            alone(format!("opaque {kind} {} {}", name(&opaque.name), quoted(&opaque.refusal)))
        }
        Shape::TooLarge => alone("opaque beyond here".to_owned()),
        Shape::Any | Shape::Null | Shape::Bool | Shape::Float(_) => {
            unreachable!("each of these has a name")
        }
    }
}

fn describe_choices(choices: &[Shape]) -> (String, Parts<'_>) {
    let is_same = |named: &Shape| matches!(named, Shape::OneOf(named) if named == choices);
    match (choices, named_shapes().iter().find(|(_, named)| is_same(named))) {
        ([only], _) => describe(only),
        (_, Some((word, _))) => ((*word).to_owned(), Parts::None),
        _ => ("one of".to_owned(), Parts::Numbered(choices)),
    }
}

fn after<'a>(prefix: &str, (words, parts): (String, Parts<'a>)) -> (String, Parts<'a>) {
    (format!("{prefix} {words}"), parts)
}
