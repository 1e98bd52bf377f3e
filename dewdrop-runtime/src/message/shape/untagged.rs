//! Traces an untagged enum, one variant at a time.

use super::model::{Opaque, Shape};
use super::place::{Alternative, Place};
use super::refusal::Refusal;
use super::sample::Sample;
use super::tracer::{Subject, Traced, Tracer, merge};

struct Variant {
    /// `None` for a unit variant.
    traced: Option<Traced>,
    holds_untagged: bool,
    reads_objects: bool,
    reads_arrays: bool,
}

impl Tracer {
    /// A variant's error is known by its place in the log, which presumes one error from each
    /// variant before it. An untagged enum inside a variant gives any number, so the variants that
    /// would try the same input as that one are opaque.
    pub(super) fn trace_untagged(
        &mut self,
        place: &Place,
        alternatives: &[Alternative],
    ) -> Option<Traced> {
        let variants: Vec<_> = alternatives.iter().map(|one| self.trace_variant(one)).collect();
        let is_contested = |reads: fn(&Variant) -> bool| {
            let readers = || variants.iter().filter(|variant| reads(variant));
            readers().count() > 1 && readers().any(|variant| variant.holds_untagged)
        };
        let objects_are_contested = is_contested(|variant| variant.reads_objects);
        let arrays_are_contested = is_contested(|variant| variant.reads_arrays);
        let (unsure, sure): (Vec<_>, Vec<_>) = variants.into_iter().partition(|variant| {
            if variant.reads_objects {
                objects_are_contested
            } else {
                variant.reads_arrays && arrays_are_contested
            }
        });
        let mut found: Vec<_> = sure.into_iter().filter_map(|variant| variant.traced).collect();
        if !unsure.is_empty() {
            let mut examples = unsure.into_iter().filter_map(|variant| variant.traced?.example);
            let refusal = "variants that hold another untagged enum".to_owned();
            let shape = Shape::Opaque(Opaque { is_text: false, name: String::new(), refusal });
            found.push(Traced::new(shape, examples.find(|example| place.accepts(example))));
        }
        merge(found)
    }

    fn trace_variant(&mut self, Alternative { place, expected }: &Alternative) -> Variant {
        let met_before = self.untagged_met;
        let traced = self.trace_alone(&Subject::buffered(place, expected));
        let has_parts = traced.as_ref().is_some_and(|traced| !is_scalar(&traced.shape));
        let reads = |empty| has_parts && place.ask(empty) != Err(Refusal::WrongType);
        // An earlier variant may take the sample, and then only the shape can rule a kind out.
        let shape = traced.as_ref().map(|traced| &traced.shape);
        let reads_objects = !matches!(shape, Some(Shape::List(..) | Shape::Tuple(_)))
            && reads(Sample::Object(Vec::new()));
        let reads_arrays =
            !matches!(shape, Some(Shape::Map(..))) && reads(Sample::List(Vec::new()));
        Variant {
            traced,
            holds_untagged: self.untagged_met > met_before,
            reads_objects,
            reads_arrays,
        }
    }
}

fn is_scalar(shape: &Shape) -> bool {
    match shape {
        Shape::OneOf(choices) => choices.iter().all(is_scalar),
        _ => matches!(shape, Shape::Bool | Shape::Integer(..) | Shape::Float(_) | Shape::Text(_)),
    }
}
