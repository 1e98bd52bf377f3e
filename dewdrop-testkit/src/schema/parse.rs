//! A lock from its text. Whatever is not understood is an error, since a line that was passed over
//! would be a check that is not made.

use std::collections::{BTreeMap, BTreeSet};

use dewdrop_runtime::__private::schema::{
    Enum, Field, Opaque, Others, Presence, Rest, RustName, Shape, StoredKind, Struct,
};

use super::lines::{self, Line, MOST_DEPTH, Words};
use super::lock::{KINDS, Key, Lock, LockEntry};
use super::words::{FORMAT, LISTS, OTHERS, all_samples, named_shapes};

/// `array 32 of ..` is read as that many shapes, so a short line could otherwise fill the memory.
const MOST_PARTS: usize = 4_000_000;

pub(super) fn lock(text: &str) -> Result<Lock, String> {
    let lines = lines::tree(text)?;
    let [first, rest @ ..] = &lines[..] else { return Err("it is empty".to_owned()) };
    let mut words = Words::of(first);
    if !words.take("format") {
        return Err(first.error(&format!("a lock file starts with `format {FORMAT}`")));
    }
    if !words.take(FORMAT) {
        return Err(first.error(&format!("this version of Dewdrop reads format {FORMAT}")));
    }
    words.end().and(words.nothing_below())?;
    let is_end = |line: &Line| {
        let mut words = Words::of(line);
        words.take("end") && words.end().and(words.nothing_below()).is_ok()
    };
    let (entries, tail) = rest.split_at(rest.iter().position(is_end).unwrap_or(rest.len()));
    let mut parser = Parser::default();
    let mut lock = Lock::new();
    for line in entries {
        let key = key(line)?;
        let entry = parser.entry(&key, line)?;
        if lock.insert(key, entry).is_some() {
            return Err(line.error("it is there twice"));
        }
    }
    match tail {
        [_] => Ok(lock),
        [] => Err("it is cut short: its last line should be `end`".to_owned()),
        [_, after, ..] => Err(after.error("it comes after the line `end`")),
    }
}

fn key(line: &Line) -> Result<Key, String> {
    let mut words = Words::of(line);
    let kind = KINDS.iter().find(|(_, word)| words.take(word)).ok_or_else(|| {
        line.error("expected an aggregate, command, event, processor, read_model or saga")
    })?;
    let name = words.name()?;
    let context = words.take("in").then(|| words.name()).transpose()?;
    let module = words.take("from").then(|| words.name()).transpose()?;
    words.end().map(|()| Key { kind: kind.0, name, context, module })
}

#[derive(Default)]
struct Parser {
    /// The labels of the shapes that enclose the one being read.
    labels: Vec<u32>,
    depth: usize,
    parts: usize,
}

impl Parser {
    fn entry(&mut self, key: &Key, title: &Line) -> Result<LockEntry, String> {
        let (is_event, is_saga) = (key.kind == StoredKind::Event, key.kind == StoredKind::Saga);
        let mut entry = LockEntry::default();
        for line in &title.below {
            let mut words = Words::of(line);
            if key.shape_word().is_some_and(|word| words.take(word)) {
                let version = if is_event { words.number()? } else { 1 };
                let is_in_order = match entry.shapes.last() {
                    None => version == 1,
                    Some((last, _)) => is_event && (*last..=last + 1).contains(&version),
                };
                if !is_in_order {
                    return Err(line.error("it is repeated or out of order"));
                }
                entry.shapes.push((version, self.rest_of_line(words)?));
                continue;
            }
            if words.take("retired") {
                entry.is_retired = true;
            } else if is_event && words.take("alias") {
                entry.aliases.insert(words.name()?);
            } else if is_event && words.take("tag") {
                entry.tags.insert(words.name()?);
            } else if is_event && words.take("upcaster") {
                let version = words.number()?;
                words.expect("drops")?;
                entry.dropped.insert((version, words.name()?));
            } else if is_saga && words.take("association") {
                entry.associations.insert(words.name()?);
            } else if is_saga && words.take("deadline") {
                entry.deadlines.insert(words.name()?);
            } else if key.kind == StoredKind::Aggregate && words.take("id") {
                entry.ids.insert(words.name()?);
            } else {
                return Err(line.error(&format!("no {} has such a line", key.kind_word())));
            }
            words.end().and(words.nothing_below())?;
        }
        match key.shape_word() {
            Some(word) if entry.shapes.is_empty() => {
                Err(title.error(&format!("it lacks its indented line `{word}`")))
            }
            _ => Ok(entry),
        }
    }

    /// A colon, a shape, and nothing more.
    fn rest_of_line(&mut self, mut words: Words<'_>) -> Result<Shape, String> {
        words.expect(":")?;
        let shape = self.shape(&mut words)?;
        words.end().map(|()| shape)
    }

    fn shape(&mut self, words: &mut Words<'_>) -> Result<Shape, String> {
        self.depth += 1;
        self.parts += 1;
        if self.depth > MOST_DEPTH {
            return Err(words.line.error("it is nested too deeply"));
        }
        let shape = match leaf(words)? {
            Some(leaf) => words.nothing_below().map(|()| leaf),
            None => self.shape_with_parts(words),
        };
        self.depth -= 1;
        shape
    }

    fn shape_with_parts(&mut self, words: &mut Words<'_>) -> Result<Shape, String> {
        let line = words.line;
        if let Some(label) = words.take_with(|word| word.strip_prefix('#')?.parse().ok()) {
            return self.labelled(label, words);
        }
        if let Some((kind, _)) = LISTS.iter().find(|(_, word)| words.take(&format!("{word} of"))) {
            return Ok(Shape::List(*kind, Box::new(self.shape(words)?)));
        }
        if words.take("personal") {
            return Ok(Shape::Personal(Box::new(self.shape(words)?)));
        }
        if words.take("option of") {
            return Ok(match self.shape(words)? {
                Shape::OneOf(choices) => Shape::one_of(true, choices),
                only => Shape::one_of(true, vec![only]),
            });
        }
        if words.take("array") {
            let (length, before): (usize, _) = (words.number()?, self.parts);
            words.expect("of")?;
            let item = self.shape(words)?;
            self.parts = self.parts.saturating_add(length.saturating_mul(self.parts - before));
            if self.parts > MOST_PARTS {
                return Err(line.error("the array is too long"));
            }
            return Ok(Shape::Tuple(vec![item; length]));
        }
        if words.take("tuple") {
            return self.numbered(line).map(Shape::Tuple);
        }
        if words.take("one of") {
            let choices = Some(self.numbered(line)?).filter(|choices| choices.len() > 1);
            return choices.map(Shape::OneOf).ok_or_else(|| line.error("it needs two choices"));
        }
        if words.take("map") {
            let [key, value] = &line.below[..] else {
                return Err(line.error("a map has the lines `key` and `value`"));
            };
            let key = self.part("key", key)?;
            return Ok(Shape::Map(Box::new(key), Box::new(self.part("value", value)?)));
        }
        if words.take("struct") {
            return self.fields(line, words.take("with flatten")).map(Shape::Struct);
        }
        if words.take("enum") {
            let tag = words.take("by").then(|| words.name()).transpose()?;
            return self.variants(line, tag).map(Shape::Enum);
        }
        Err(line.error("expected a shape, such as `string`, `u32` or `struct`"))
    }

    fn labelled(&mut self, label: u32, words: &mut Words<'_>) -> Result<Shape, String> {
        if words.take("=") {
            self.labels.push(label);
            let inner = self.shape(words)?;
            self.labels.pop();
            return Ok(Shape::Labelled(label, Box::new(inner)));
        }
        if !self.labels.contains(&label) {
            return Err(words.line.error(&format!("it is not inside a shape with `#{label} =`")));
        }
        words.nothing_below().map(|()| Shape::Repeat(label))
    }

    fn part(&mut self, label: &str, line: &Line) -> Result<Shape, String> {
        let mut words = Words::of(line);
        words.expect(label)?;
        self.rest_of_line(words)
    }

    fn numbered(&mut self, parent: &Line) -> Result<Vec<Shape>, String> {
        parent.below.iter().enumerate().map(|(at, line)| self.part(&at.to_string(), line)).collect()
    }

    fn fields(&mut self, parent: &Line, is_flattened: bool) -> Result<Struct, String> {
        let (mut fields, mut rest) = (BTreeMap::new(), Rest::Ignored);
        for line in &parent.below {
            let mut words = Words::of(line);
            let is_repeated = if words.take(OTHERS) {
                std::mem::replace(&mut rest, self.other_fields(words)?) != Rest::Ignored
            } else {
                let field = self.field(words)?;
                fields.insert(field.name.clone(), field).is_some()
            };
            if is_repeated {
                return Err(line.error("it is there twice"));
            }
        }
        let fields = fields.into_values().collect();
        Ok(Struct { fields, rest, is_flattened, rust_name: RustName::default() })
    }

    fn other_fields(&mut self, mut words: Words<'_>) -> Result<Rest, String> {
        let rest = if words.take("refused") {
            Rest::Refused
        } else if words.take("opaque") {
            Rest::Opaque
        } else {
            return Ok(Rest::Kept(Box::new(self.rest_of_line(words)?)));
        };
        words.end().and(words.nothing_below()).map(|()| rest)
    }

    fn field(&mut self, mut words: Words<'_>) -> Result<Field, String> {
        let name = words.name()?;
        words.expect(":")?;
        let shape = self.shape(&mut words)?;
        let presence = if words.take(", may be missing") {
            Presence::Optional
        } else if words.take(", default opaque") {
            Presence::Opaque
        } else {
            Presence::Required
        };
        let mut aliases = BTreeSet::new();
        while words.take(", alias") {
            aliases.insert(words.name()?);
        }
        words.end().map(|()| Field { name, aliases, shape, presence })
    }

    fn variants(&mut self, parent: &Line, tag: Option<String>) -> Result<Enum, String> {
        let (mut variants, mut others) = (BTreeMap::new(), Others::Refused);
        for line in &parent.below {
            let mut words = Words::of(line);
            if words.take(OTHERS) {
                others = if words.take("opaque") {
                    Others::Opaque
                } else {
                    words.expect("accepted").map(|()| Others::Accepted)?
                };
                words.end().and(words.nothing_below())?;
                continue;
            }
            let name = words.name()?;
            let content = match words.end() {
                Ok(()) if tag.is_none() => words.nothing_below().map(|()| None)?,
                _ => Some(self.rest_of_line(words)?),
            };
            if variants.insert(name, content).is_some() {
                return Err(line.error("it is there twice"));
            }
        }
        Ok(Enum { tag, variants, others, rust_name: RustName::default() })
    }
}

/// A shape with no parts, if one comes next.
fn leaf(words: &mut Words<'_>) -> Result<Option<Shape>, String> {
    let is_like = words.take("string like");
    if is_like || words.take("string unlike") {
        let all = all_samples();
        let listed =
            std::iter::from_fn(|| words.take_with(|word| all.get(word).copied())).collect();
        return Ok(Some(Shape::Text(if is_like { listed } else { &all - &listed })));
    }
    if words.take("integer") {
        let least = words.number()?;
        words.expect("to")?;
        return Ok(Some(Shape::Integer(least, words.number()?)));
    }
    if words.take("opaque beyond here") {
        return Ok(Some(Shape::TooLarge));
    }
    let is_text = words.take("opaque string");
    if is_text || words.take("opaque value") {
        let name = words.name()?;
        return Ok(Some(Shape::Opaque(Opaque { is_text, name, refusal: words.name()? })));
    }
    let named = |word: &str| named_shapes().iter().find(|(name, _)| *name == word);
    Ok(words.take_with(named).map(|(_, shape)| shape.clone()))
}
