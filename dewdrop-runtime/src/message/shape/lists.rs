//! Traces the types that read an array: lists, sets and tuples.

use super::model::{ListKind, Shape};
use super::place::{Place, Step};
use super::refusal::Refusal;
use super::sample::Sample;
use super::tracer::{Subject, Traced, Tracer};

/// Serde's longest array has 32 items, and adapters allow more.
const MOST_ITEMS: usize = 256;

impl Tracer {
    /// `None` if the type reads no array.
    pub(super) fn trace_array(&mut self, subject: &Subject<'_>) -> Option<Traced> {
        let place = subject.place;
        let empty = Sample::List(Vec::new());
        let step = Step::Item(Vec::new());
        let kind = match place.ask(empty.clone()) {
            Err(Refusal::WrongType) => return None,

            Err(Refusal::Taken) if subject.expected != "a sequence" => return None,
            Err(Refusal::TooFewItems) if subject.expected != "a sequence" => {
                return Some(self.trace_tuple(place));
            }
            _ if !place.then(step.clone()).is_read() => {
                let is_empty_tuple = place.accepts(&empty);
                return is_empty_tuple.then(|| Traced::new(Shape::Tuple(Vec::new()), Some(empty)));
            }
            Ok(()) if subject.visited_type().is_some_and(is_set) => ListKind::Set,
            Ok(()) | Err(Refusal::Taken) => ListKind::Plain,
            Err(_) => ListKind::NonEmpty,
        };
        let item = self.trace(&place.then(step.clone()));
        let examples = [empty].into_iter().chain(item.example.map(|item| step.with(item)));
        Some(Traced {
            shape: Shape::List(kind, Box::new(item.shape)),
            example: examples.into_iter().find(|example| place.accepts(example)),
            to_encode: item.to_encode.into_iter().map(|item| step.with(item)).collect(),
        })
    }

    /// An item is reached only through values for those before it, so one with no example hides the
    /// rest.
    fn trace_tuple(&mut self, place: &Place) -> Traced {
        let (mut shapes, mut examples, mut inner) = (Vec::new(), Vec::new(), Vec::new());
        let needs_more = |items: &Vec<Sample>| match place.ask(Sample::List(items.clone())) {
            Err(Refusal::Taken) => place.then(Step::Item(items.clone())).is_read(),
            outcome => outcome == Err(Refusal::TooFewItems),
        };
        while needs_more(&examples) {
            let item = self.trace(&place.then(Step::Item(examples.clone())));
            shapes.push(item.shape);
            inner.extend(item.to_encode.into_iter().map(|sample| (examples.len(), sample)));
            match item.example.filter(|_| shapes.len() < MOST_ITEMS) {
                Some(example) => examples.push(example),
                None => {
                    shapes.push(Shape::TooLarge);
                    return Traced::new(Shape::Tuple(shapes), None);
                }
            }
        }
        let with_item = |(index, item): (usize, Sample)| {
            let mut items = examples.clone();
            items[index] = item;
            Sample::List(items)
        };
        let to_encode = inner.into_iter().map(with_item).collect();
        let example = Some(Sample::List(examples)).filter(|example| place.accepts(example));
        Traced { shape: Shape::Tuple(shapes), example, to_encode }
    }
}

fn is_set(rust_type: &str) -> bool {
    rust_type.split('<').next().is_some_and(|name| name.ends_with("Set"))
}
