//! Traces the types that read an object: maps, structs, and the structs inside tagged enums.

use super::fields::Fields;
use super::model::{Rest, RustName, Shape, Struct};
use super::place::{Place, Step};
use super::refusal::{Names, Refusal};
use super::sample::{Member, Sample, UNKNOWN_NAME};
use super::tracer::{Subject, Traced, Tracer, opaque};

/// What serde's derived code expects in the tag of an internally tagged enum.
const TAG: &str = "variant identifier";

/// An object whose fields are to be found.
#[derive(Clone)]
pub(super) struct Object<'a> {
    pub place: &'a Place,
    /// The fields that choose a variant.
    pub tags: Vec<Member>,
    /// The names of the fields with their aliases, if serde has listed them.
    pub listed: Option<Names>,
    pub is_adjacently_tagged: bool,
    pub rust_name: RustName,
}

impl Object<'_> {
    pub(super) fn with_tag(&self, tag: &str, variant: Sample) -> Self {
        let mut object = self.clone();
        object.tags.push((Sample::text(tag), variant));
        object
    }

    pub(super) fn is_tag(&self, name: &str) -> bool {
        self.tags.iter().any(|(tag, _)| matches!(tag, Sample::Text(tag) if tag == name))
    }

    /// The object with its tags and these members.
    pub(super) fn with(&self, members: Vec<Member>) -> Sample {
        Sample::Object([self.tags.clone(), members].concat())
    }
}

impl Tracer {
    /// `None` if the type reads no object.
    pub(super) fn trace_object(&mut self, subject: &Subject<'_>) -> Option<Traced> {
        let place = subject.place;
        let is_object = subject.expected == "a map" || subject.rust_name().0.is_some();
        match place.ask(Sample::Object(Vec::new())) {
            Err(Refusal::WrongType) => return None,
            Err(Refusal::Taken) if !is_object || subject.expected.starts_with("unit") => {
                return None;
            }
            _ => {}
        }
        if subject.expected == "a map" {
            return Some(self.trace_map(subject));
        }
        let is_adjacently_tagged = subject.expected.starts_with("adjacently tagged");
        let listed = subject.listed_fields();
        let traced = self.trace_fields(&Object {
            place,
            tags: Vec::new(),
            listed,
            is_adjacently_tagged,
            rust_name: subject.rust_name(),
        });
        let is_unknown = matches!(&traced.shape, Shape::Struct(Struct { fields, rest: Rest::Opaque, .. })
            if fields.is_empty() && !subject.expected.starts_with("struct"));
        (!is_unknown).then_some(traced)
    }

    fn trace_map(&mut self, subject: &Subject<'_>) -> Traced {
        let place = subject.place;
        let key = self.trace(&place.then(Step::Key));
        let step = key.example.map(Step::Value);
        let value = match &step {
            Some(step) => self.trace(&place.then(step.clone())),
            None => Traced { example: None, ..opaque(subject) },
        };
        let with = |value| step.as_ref().map(|step| step.with(value));
        let examples = [Sample::Object(Vec::new())].into_iter().chain(value.example.and_then(with));
        Traced {
            shape: Shape::Map(Box::new(key.shape), Box::new(value.shape)),
            example: examples.into_iter().find(|example| place.accepts(example)),
            to_encode: value.to_encode.into_iter().filter_map(with).collect(),
        }
    }

    /// A struct, or a tagged enum if one of the fields turns out to be a tag.
    pub(super) fn trace_fields(&mut self, object: &Object<'_>) -> Traced {
        if !self.has_room(object.place) {
            return Traced::new(Shape::TooLarge, None);
        }
        let mut fields = Fields::new(object);
        while let Some(name) = fields.next_missing() {
            let place = fields.place_of(Sample::text(name));
            let is_tag = place.expected().is_some_and(|expected| expected == TAG);
            if is_tag
                || (object.is_adjacently_tagged && object.tags.is_empty())
                || fields.is_flattened_tag(name)
            {
                return self.trace_tagged(object, name, &place);
            }
            fields.add_required(name, self.trace(&place));
        }
        let (rest, in_rest) = self.trace_rest(object, &mut fields);
        fields.find_others(self, in_rest.as_ref());
        fields.into_struct(rest, in_rest)
    }

    /// What the struct does with an unknown field, and what was traced of the map that keeps it.
    fn trace_rest(
        &mut self,
        object: &Object<'_>,
        fields: &mut Fields<'_>,
    ) -> (Rest, Option<Traced>) {
        let key = Sample::text(UNKNOWN_NAME);
        let before = [object.tags.clone(), fields.required()].concat();
        let step = Step::Last { before, key };
        let place = object.place.then(step.clone());
        if place.is_read() {
            let mut kept = self.trace(&place);
            kept.to_encode = kept.to_encode.into_iter().map(|value| step.with(value)).collect();
            return (Rest::Kept(Box::new(kept.shape.clone())), Some(kept));
        }
        let complete = object.place.ask(object.with(fields.required()));
        let rest = match (object.place.ask(step.with(Sample::Null)), complete) {
            (Err(Refusal::UnknownField(names)), _) => {
                fields.list(names);
                Rest::Refused
            }
            (Err(Refusal::Custom(_) | Refusal::WrongValue(_)), Ok(())) => Rest::Refused,
            _ => Rest::Ignored,
        };
        (rest, None)
    }
}
