//! Decides whether one shape reads every value of another, and loses nothing.
//!
//! The stored shape is taken to be all that the old program could read, not only what it wrote,
//! since a default or an alias is there for still older data. That makes the relation transitive,
//! so a run of accepted changes is safe as a whole.

use std::collections::{BTreeMap, HashSet};

use dewdrop_runtime::__private::schema::{
    Enum, Field, Float, ListKind, Others, Presence, Rest, RustName, Shape, Struct,
};

use super::problem::{Kind, Problem};
use super::words::all_samples;
use super::write::summary;

/// Recursive untagged enums can take very many steps, and these limits end them.
const MOST_STEPS: usize = 2_000_000;
const MOST_DEPTH: usize = 2_000;

pub(super) fn problems(stored: &Shape, reader: &Shape) -> Vec<Problem> {
    if stored == reader {
        return Vec::new();
    }
    let mut comparison = Comparison::default();
    collect_labels(stored, &mut comparison.stored_labels);
    collect_labels(reader, &mut comparison.reader_labels);
    comparison.compare(stored, reader);
    if comparison.steps > MOST_STEPS {
        comparison.problems.clear();
        comparison.report(Kind::TooComplex);
    }
    comparison.problems
}

fn collect_labels<'a>(shape: &'a Shape, labels: &mut BTreeMap<u32, &'a Shape>) {
    if let Shape::Labelled(label, inner) = shape {
        labels.insert(*label, inner);
    }
    shape.parts().into_iter().for_each(|part| collect_labels(part, labels));
}

type Pair = (*const Shape, *const Shape);

#[derive(Default)]
struct Comparison<'a> {
    stored_labels: BTreeMap<u32, &'a Shape>,
    reader_labels: BTreeMap<u32, &'a Shape>,
    /// The recursive types that have been or are being compared.
    seen: HashSet<Pair>,
    path: Vec<String>,
    holder: Option<&'a String>,
    problems: Vec<Problem>,
    steps: usize,
    depth: usize,
}

impl<'a> Comparison<'a> {
    fn report(&mut self, kind: Kind) {
        self.problems.push(Problem { path: self.path.clone(), holder: self.holder.cloned(), kind });
    }

    fn at(&mut self, step: &str, look: impl FnOnce(&mut Self)) {
        self.path.push(step.to_owned());
        look(self);
        self.path.pop();
    }

    fn within(&mut self, holder: &'a RustName, look: impl FnOnce(&mut Self)) {
        let outer = std::mem::replace(&mut self.holder, holder.0.as_ref());
        look(self);
        self.holder = outer;
    }

    fn compare(&mut self, stored: &'a Shape, reader: &'a Shape) {
        self.steps += if self.depth == MOST_DEPTH { MOST_STEPS } else { 1 };
        if self.steps > MOST_STEPS {
            return;
        }
        let unlabelled = |shape: &'a Shape, labels: &BTreeMap<u32, &'a Shape>| match shape {
            Shape::Labelled(_, inner) => Some(&**inner),
            Shape::Repeat(label) => labels.get(label).copied(),
            _ => None,
        };
        self.depth += 1;
        match (unlabelled(stored, &self.stored_labels), unlabelled(reader, &self.reader_labels)) {
            (None, None) => self.compare_plain(stored, reader),
            (inner_stored, inner_reader) => {
                let (stored, reader) =
                    (inner_stored.unwrap_or(stored), inner_reader.unwrap_or(reader));
                if self.seen.insert((stored, reader)) {
                    self.compare(stored, reader);
                }
            }
        }
        self.depth -= 1;
    }

    fn compare_plain(&mut self, stored: &'a Shape, reader: &'a Shape) {
        match (stored, reader) {
            (_, Shape::TooLarge) | (Shape::TooLarge, _) => {}
            (Shape::Personal(stored), Shape::Personal(reader)) => self.compare(stored, reader),
            (_, Shape::Any) if !is_personal(stored) => {}
            (Shape::OneOf(choices), _) => {
                let before = self.problems.len();
                for choice in choices {
                    let count = self.problems.len();
                    self.compare(choice, reader);
                    if let (Shape::Null, Some(problem)) = (choice, self.problems.get_mut(count)) {
                        problem.kind = Kind::NullRefused;
                    }
                }
                self.join_changes(before, stored, reader);
            }
            (_, Shape::OneOf(choices)) => self.compare_with_choices(stored, choices, reader),
            (_, Shape::Personal(reader)) => self.compare(stored, reader),
            (Shape::Personal(_), _) | (_, Shape::Any) => self.report(Kind::NoLongerPersonal),
            (Shape::List(old, stored_item), Shape::List(new, item)) => {
                match new {
                    ListKind::Set if old != new => self.report(Kind::NowSet),
                    ListKind::NonEmpty if old != new => self.report_change(stored, reader),
                    _ => {}
                }
                self.at("[]", |this| this.compare(stored_item, item));
            }
            (Shape::Tuple(items), Shape::List(ListKind::Plain, item)) => {
                self.compare_items(items, std::iter::repeat(&**item));
            }
            (Shape::Tuple(old), Shape::Tuple(new)) if old.len() == new.len() => {
                self.compare_items(old, new.iter());
            }
            (Shape::Map(stored_key, stored_value), Shape::Map(key, value)) => {
                // Every key is stored as a string.
                if !is_any_text(key) {
                    self.at("key", |this| this.compare(stored_key, key));
                }
                self.at("value", |this| this.compare(stored_value, value));
            }
            (Shape::Struct(old), Shape::Struct(new)) => {
                self.within(&new.rust_name, |this| this.compare_structs(old, new));
            }
            (Shape::Struct(old), Shape::Map(key, value)) if is_any_text(key) => {
                for field in &old.fields {
                    self.at(&field.name, |this| this.compare(&field.shape, value));
                }
                self.compare_other_fields(&old.rest, Some(value), false);
            }
            (Shape::Map(_, value), Shape::Struct(new @ Struct { rest: Rest::Kept(kept), .. })) => {
                self.at("value", |this| this.compare(value, kept));
                self.require_fields(&[], new);
            }
            (Shape::Enum(old), Shape::Enum(new)) if old.tag == new.tag => {
                self.within(&new.rust_name, |this| this.compare_enums(old, new));
            }
            _ if reads_scalar(stored, reader) => {}

            _ => self.report_change(stored, reader),
        }
    }

    fn report_change(&mut self, stored: &Shape, reader: &Shape) {
        let (from, to) = (summary(stored), summary(reader));
        let is_opaque = matches!(stored, Shape::Opaque(_)) || matches!(reader, Shape::Opaque(_));
        self.report(if is_opaque {
            Kind::OpaqueChanged { from, to }
        } else {
            Kind::Changed { from, to }
        });
    }

    /// Reports one change where each choice of `stored` has reported its own since `before`.
    fn join_changes(&mut self, before: usize, stored: &Shape, reader: &Shape) {
        let depth = self.path.len();
        let is_own =
            |one: &Problem| one.path.len() == depth && matches!(one.kind, Kind::Changed { .. });
        if self.problems[before..].iter().filter(|problem| is_own(problem)).count() > 1 {
            self.problems.extract_if(before.., |problem| is_own(problem)).for_each(drop);
            self.report_change(stored, reader);
        }
    }

    /// Serde takes the first choice that decodes, even if a later one would lose less.
    fn compare_with_choices(&mut self, stored: &'a Shape, choices: &'a [Shape], whole: &Shape) {
        if let [Shape::Null, only] = choices {
            if *stored != Shape::Null {
                self.compare(stored, only);
            }
            return;
        }
        let before = self.problems.len();
        let mut nearest: Option<Vec<Problem>> = None;
        for choice in choices {
            let seen = self.seen.clone();
            self.compare(stored, choice);
            if self.problems[before..].iter().all(Problem::is_silent) {
                return;
            }
            self.seen = seen;
            let found = self.problems.split_off(before);
            let is_inside = found.iter().all(|problem| problem.path.len() > self.path.len());
            if is_inside && nearest.as_ref().is_none_or(|nearest| found.len() < nearest.len()) {
                nearest = Some(found);
            }
        }
        match nearest {
            Some(found) => self.problems.extend(found),

            None => self.report_change(stored, whole),
        }
    }

    fn compare_items(&mut self, stored: &'a [Shape], readers: impl Iterator<Item = &'a Shape>) {
        for (index, (item, reader)) in stored.iter().zip(readers).enumerate() {
            self.at(&index.to_string(), |this| this.compare(item, reader));
        }
    }

    fn compare_structs(&mut self, old: &'a Struct, new: &'a Struct) {
        let reader_of =
            |name: &String| new.fields.iter().find(|field| field.names().any(|own| own == name));
        let kept = if let Rest::Kept(value) = &new.rest { Some(&**value) } else { None };
        let mut read_from = BTreeMap::new();
        // A field that is always null, such as a `PhantomData`, holds nothing to lose.
        let is_dropped_null = |field: &Field| {
            field.shape == Shape::Null
                && new.rest == Rest::Ignored
                && reader_of(&field.name).is_none()
        };
        for field in old.fields.iter().filter(|field| !is_dropped_null(field)) {
            let mut compared: Vec<&Shape> = Vec::new();
            self.at(&field.name, |this| {
                for name in field.names() {
                    let reader = reader_of(name);
                    let Some(shape) = reader.map(|reader| &reader.shape).or(kept) else {
                        return this.report(unread(field, name, old, new));
                    };
                    let earlier =
                        reader.and_then(|reader| read_from.insert(&reader.name, &field.name));
                    if let Some(other) = earlier.filter(|other| **other != field.name) {
                        return this.report(Kind::FieldsMerged(other.clone()));
                    }
                    if !compared.iter().any(|known| std::ptr::eq(*known, shape)) {
                        compared.push(shape);
                        this.compare(&field.shape, shape);
                    }
                }
            });
        }
        self.require_fields(&old.fields, new);
        self.compare_other_fields(&old.rest, kept, new.rest == Rest::Opaque);
    }

    /// Reports the fields that `new` needs and that a stored value may lack.
    fn require_fields(&mut self, stored: &[Field], new: &Struct) {
        for field in &new.fields {
            let kind =
                match (source_of(field, stored).map(|source| source.presence), field.presence) {
                    (None, Presence::Required) => Kind::FieldAdded,
                    (None, Presence::Opaque) => Kind::DefaultOpaque,
                    (Some(Presence::Optional), Presence::Required) => Kind::FieldNowRequired,
                    _ => continue,
                };
            self.at(&field.name, |this| this.report(kind));
        }
    }

    fn compare_other_fields(&mut self, old: &'a Rest, kept: Option<&'a Shape>, is_opaque: bool) {
        match (old, kept) {
            (Rest::Opaque, Some(Shape::Any)) => {}
            _ if (*old == Rest::Opaque) != is_opaque => self.report(Kind::OtherFieldsOpaque),
            (Rest::Kept(stored), Some(kept)) => self.at("value", |this| this.compare(stored, kept)),
            (Rest::Kept(_), None) => self.report(Kind::OtherFieldsDropped),
            _ => {}
        }
    }

    fn compare_enums(&mut self, old: &'a Enum, new: &'a Enum) {
        for (name, stored) in &old.variants {
            self.at(name, |this| match (stored, new.variants.get(name)) {
                (None, Some(None)) => {}
                (Some(stored), Some(Some(content))) => this.compare(stored, content),
                (_, None) => this.report(Kind::VariantRemoved),
                (_, Some(content)) => {
                    let [from, to] = [stored, content]
                        .map(|shape| shape.as_ref().map_or("a unit variant".to_owned(), summary));
                    this.report(Kind::Changed { from, to });
                }
            });
        }
        if old.others != Others::Refused && new.others == Others::Refused {
            self.report(Kind::OtherVariantRemoved);
        }
    }
}

/// The stored field that `reader` gets its value from.
fn source_of<'a>(reader: &Field, stored: &'a [Field]) -> Option<&'a Field> {
    stored.iter().find(|field| reader.names().any(|name| *name == field.name))
}

/// What comes of a stored `field` when `new` does not read it as `name`.
fn unread(field: &Field, name: &str, old: &Struct, new: &Struct) -> Kind {
    if name != field.name {
        return Kind::AliasRemoved(name.to_owned());
    }
    if new.rest == Rest::Refused {
        return Kind::FieldRefused;
    }
    let added = new.fields.iter().filter(|field| source_of(field, &old.fields).is_none());
    Kind::FieldDropped { added: added.map(|field| field.name.clone()).collect() }
}

fn is_personal(shape: &Shape) -> bool {
    matches!(shape, Shape::Personal(_)) || shape.parts().into_iter().any(is_personal)
}

fn is_any_text(shape: &Shape) -> bool {
    matches!(shape, Shape::Text(samples) if *samples == all_samples())
}

fn reads_scalar(stored: &Shape, reader: &Shape) -> bool {
    match (stored, reader) {
        (Shape::Null, Shape::Null) | (Shape::Bool, Shape::Bool) => true,
        (Shape::Integer(least, most), Shape::Integer(from, to)) => from <= least && most <= to,
        (Shape::Integer(least, most), Shape::Float(float)) => {
            let largest = least.unsigned_abs().max(most.unsigned_abs());
            match float {
                Float::Single => largest <= 1 << f32::MANTISSA_DIGITS,
                Float::Double => largest <= 1 << f64::MANTISSA_DIGITS,
                Float::Limited => false,
            }
        }
        (Shape::Float(old), Shape::Float(new)) => old == new || *new == Float::Double,
        (Shape::Text(old), Shape::Text(new)) => old.is_subset(new),
        (Shape::Enum(Enum { tag: None, variants, .. }), _) => {
            is_any_text(reader) && variants.values().all(Option::is_none)
        }
        // A type that was renamed keeps its error, and one whose error was reworded keeps its name.
        (Shape::Opaque(old), Shape::Opaque(new)) => {
            let is_same_name = !old.name.is_empty() && old.name == new.name;
            old.is_text == new.is_text && (is_same_name || old.refusal == new.refusal)
        }
        (Shape::Opaque(old), _) => old.is_text && is_any_text(reader),
        _ => false,
    }
}
