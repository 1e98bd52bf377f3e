//! Traces the enums whose JSON names their variant.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{Enum, Others, Shape};
use super::objects::Object;
use super::place::{Place, Step};
use super::refusal::{Names, Refusal, Request};
use super::sample::{Sample, UNKNOWN_NAME};
use super::tracer::{Subject, Traced, Tracer};

const MOST_VARIANTS: u64 = 1_000;

/// The variants that a tag's field accepts.
struct Tags {
    names: Vec<String>,
    /// The positions of variants whose names are not known yet.
    unnamed: Vec<u64>,
    others: Others,
}

impl Tracer {
    /// An externally tagged enum.
    pub(super) fn trace_enum(&mut self, subject: &Subject<'_>, names: Names) -> Traced {
        let place = subject.place;
        let (mut variants, mut examples, mut to_encode) = (BTreeMap::new(), Vec::new(), Vec::new());
        for &name in names {
            let key = Sample::text(name);
            if matches!(place.ask(key.clone()), Ok(()) | Err(Refusal::Taken | Refusal::Custom(_))) {
                variants.insert(name.to_owned(), None);
                examples.insert(0, key);
                continue;
            }
            let step = Step::Last { before: Vec::new(), key };
            let content = self.trace(&place.then(step.clone()));
            variants.insert(name.to_owned(), Some(content.shape));
            examples.extend(content.example.map(|content| step.with(content)));
            to_encode.extend(content.to_encode.into_iter().map(|content| step.with(content)));
        }
        let shape = Shape::Enum(Enum {
            tag: None,
            variants,
            others: Others::Refused,
            rust_name: subject.rust_name(),
        });
        let example = examples.into_iter().find(|example| place.accepts(example));
        Traced { shape, example, to_encode }
    }

    /// An object whose field `tag`, which is at `tag_place`, decides what its other fields are.
    pub(super) fn trace_tagged(
        &mut self,
        object: &Object<'_>,
        tag: &str,
        tag_place: &Place,
    ) -> Traced {
        let Tags { names, unnamed, others } = self.tags(tag_place);
        let (mut variants, mut example, mut to_encode) = (BTreeMap::new(), None, Vec::new());
        for name in names {
            let variant = self.trace_fields(&object.with_tag(tag, Sample::text(&name)));
            variants.insert(name, Some(variant.shape));
            example = example.or(variant.example);
            to_encode.extend(variant.to_encode);
        }
        for index in unnamed {
            let variant = self.trace_fields(&object.with_tag(tag, Sample::Index(index)));
            to_encode.extend(variant.example);
        }
        if others != Others::Refused && example.is_none() {
            example = self.trace_fields(&object.with_tag(tag, Sample::text(UNKNOWN_NAME))).example;
        }
        let rust_name = object.rust_name.clone();
        let shape = Shape::Enum(Enum { tag: Some(tag.to_owned()), variants, others, rust_name });
        Traced { shape, example, to_encode }
    }

    fn tags(&self, place: &Place) -> Tags {
        let listed = |names: Names, others| Tags {
            names: names.iter().map(|&name| name.to_owned()).collect(),
            unnamed: Vec::new(),
            others,
        };
        let unknown = Sample::text(UNKNOWN_NAME);
        if let Err(Refusal::UnknownVariant(names)) = place.ask(unknown.clone()) {
            return listed(names, Others::Refused);
        }
        let log = place.run_plain(unknown).log;
        match (log.request, log.accepted) {
            (Some((Request::Enum(names), _)), _) => listed(names, Others::Accepted),
            (_, Some(other)) => self.tags_beside_other(place, other),
            _ => listed(&[], Others::Opaque),
        }
    }

    /// With `#[serde(other)]` no tag is refused, so no error lists the variants. A name is a
    /// variant's if it does not give `other`, which is the last variant.
    fn tags_beside_other(&self, place: &Place, other: u64) -> Tags {
        let variant_of = |tag| place.run_plain(tag).log.accepted.filter(|&found| found != other);
        let named = |name: &String| Some((name.clone(), variant_of(Sample::text(name))?));
        let (names, found): (Vec<_>, BTreeSet<_>) = self.names.iter().filter_map(named).unzip();
        let all = (0..MOST_VARIANTS).map_while(|at| Some((at, variant_of(Sample::Index(at))?)));
        let unnamed = all.filter(|(_, variant)| !found.contains(variant));
        let unnamed: Vec<_> = unnamed.map(|(index, _)| index).collect();
        let others = if unnamed.is_empty() { Others::Accepted } else { Others::Opaque };
        Tags { names, unnamed, others }
    }
}
