//! Decides which kind of type reads a place, and notices when a type contains itself.

use std::collections::BTreeSet;

use super::model::{Opaque, RustName, Shape};
use super::place::{Place, Trace};
use super::refusal::{Names, Refusal, Request};
use super::sample::{Sample, UNKNOWN_NAME};
use super::scalars;
use crate::message::personal::scope::{PROBE, tallied};
use crate::message::personal::{Form, IS_ENABLED, in_form};

/// Shapes are written out in place, so types that contain each other can multiply.
const MOST_PARTS: usize = 5_000;
const MOST_DEPTH: usize = 32;
const REFUSAL_CHARACTERS: usize = 80;
/// What `serde_json::Value` expects.
const ANY_JSON: &str = "any valid JSON value";

/// What was found at a place.
pub(super) struct Traced {
    pub shape: Shape,
    /// A small input that is accepted there.
    pub example: Option<Sample>,
    /// Inputs that hold the parts whose names serde does not list, and that may show them if the
    /// value is written again.
    pub to_encode: Vec<Sample>,
}

impl Traced {
    pub(super) fn new(shape: Shape, example: Option<Sample>) -> Self {
        Self { shape, example, to_encode: Vec::new() }
    }
}

/// What tells one type from another.
#[derive(Clone, Default)]
pub(super) struct Identity {
    /// Not known inside serde's buffers.
    rust_type: Option<&'static str>,
    /// Text from the type's errors, which has no generic arguments.
    description: Option<String>,
}

impl Identity {
    fn is(&self, other: &Self) -> bool {
        match (self.rust_type, other.rust_type) {
            (Some(one), Some(other)) => one == other,
            _ => self.description.is_some() && self.description == other.description,
        }
    }
}

pub(super) struct Tracer {
    read: Trace,
    /// Names to try, where serde does not list those of fields or variants.
    pub names: BTreeSet<String>,
    /// An input for each recursive type, for use inside that type.
    pub examples: Vec<(Identity, Sample)>,
    /// Whether this pass met a type inside itself before it had an input for it.
    pub lacked_example: bool,
    /// The types that are being traced, each with its label once it has been met inside itself.
    enclosing: Vec<(Identity, Option<u32>)>,
    /// How many untagged enums have been met.
    pub untagged_met: usize,
    labels: u32,
    parts: usize,
}

/// What the type at a place has said of itself.
pub(super) struct Subject<'a> {
    pub place: &'a Place,
    pub expected: &'a str,
    request: Option<(Request, &'static str)>,
    rust_type: Option<&'static str>,
}

impl<'a> Subject<'a> {
    /// A type that reads from serde's buffer, and so has asked the reader for nothing.
    pub(super) fn buffered(place: &'a Place, expected: &'a str) -> Self {
        Self { place, expected, request: None, rust_type: None }
    }

    /// The names of a struct's fields with their aliases, if serde passed them to the reader.
    pub(super) fn listed_fields(&self) -> Option<Names> {
        match self.request?.0 {
            Request::Struct(names) | Request::Variant(Some(names)) => Some(names),
            _ => None,
        }
    }

    /// The type that the visitor gives, if that is the type at this place.
    pub(super) fn visited_type(&self) -> Option<&'static str> {
        let is_own = |(request, _): &_| !matches!(request, Request::Any | Request::Variant(_));
        self.request.filter(is_own).map(|(_, rust_type)| rust_type)
    }

    /// Derived code ends what it expects with the type's name.
    pub(super) fn rust_name(&self) -> RustName {
        let name = self.expected.rsplit_once(' ').filter(|(kind, _)| {
            kind.ends_with("struct") || kind.ends_with("enum") || *kind == "struct variant"
        });
        RustName(name.map(|(_, name)| name.to_owned()))
    }

    fn variants(&self) -> Option<Names> {
        match (self.request, self.place.ask(Sample::text(UNKNOWN_NAME))) {
            (Some((Request::Enum(names), _)), _) | (_, Err(Refusal::UnknownVariant(names))) => {
                Some(names)
            }
            _ => None,
        }
    }

    fn is_named_type(&self) -> bool {
        let starts = ["struct ", "tuple struct ", "internally tagged ", "adjacently tagged "];
        starts.iter().any(|start| self.expected.starts_with(start))
            && !self.expected.starts_with("struct variant")
    }
}

impl Tracer {
    pub(super) fn new(read: Trace, names: BTreeSet<String>) -> Self {
        let (examples, enclosing) = (Vec::new(), Vec::new());
        Self {
            read,
            names,
            examples,
            lacked_example: false,
            enclosing,
            untagged_met: 0,
            labels: 0,
            parts: 0,
        }
    }

    pub(super) fn trace_root(&mut self) -> Traced {
        (self.lacked_example, self.labels, self.parts) = (false, 0, 0);
        self.trace(&Place::root(self.read))
    }

    /// Counts one more part, and gives whether the limits allow it.
    pub(super) fn has_room(&mut self, place: &Place) -> bool {
        self.parts += 1;
        // One large field does not hide the others of the stored type.
        (self.parts <= MOST_PARTS || place.depth() <= 1) && place.depth() <= MOST_DEPTH
    }

    pub(super) fn trace(&mut self, place: &Place) -> Traced {
        let probe = |sample| tallied(|| in_form(Form::Probed, || drop(place.run_plain(sample)))).1;
        let mut traced = self.trace_plain(place);
        let Some(with_value) =
            IS_ENABLED.then(|| probe(Sample::text(PROBE))).filter(|one| one.has_read_probe)
        else {
            return traced;
        };
        // `null` reaches a `Personal<Option<_>>`, and not an `Option<Personal<_>>`.
        let is_optional = probe(Sample::Null).values < with_value.values;
        let personal = |shape| Shape::Personal(Box::new(shape));
        traced.shape = match traced.shape {
            Shape::OneOf(mut choices) if is_optional && choices[0] == Shape::Null => {
                Shape::one_of(true, vec![personal(Shape::one_of(false, choices.split_off(1)))])
            }
            shape => personal(shape),
        };
        traced
    }

    /// Traces a place at which a `Personal` reads as the type within it.
    fn trace_plain(&mut self, place: &Place) -> Traced {
        if !self.has_room(place) {
            let simple = [Sample::Null, Sample::List(Vec::new()), Sample::Object(Vec::new())];
            let example = simple.into_iter().find(|sample| place.accepts(sample));
            return Traced::new(Shape::TooLarge, example);
        }
        let run = place.run_plain(Sample::Nonsense);
        let (alternatives, untagged) = place.alternatives(&run);
        let (request, rust_type) = (run.log.request, run.log.rust_type);
        let Some(first) = alternatives.first() else {
            return any_or_opaque(&Subject { place, expected: "", request, rust_type });
        };
        let whole = Subject { place: &first.place, expected: &first.expected, request, rust_type };
        let found = match untagged {
            None => self.trace_alone(&whole),
            description => {
                self.untagged_met += 1;
                let identity = Identity { rust_type: None, description };
                self.unless_enclosing(place, identity, |tracer| {
                    tracer.trace_untagged(place, &alternatives)
                })
            }
        };
        let takes_null = alternatives.iter().position(|one| one.place.accepts(&Sample::Null));
        let Some(mut traced) = found else { return Traced::new(Shape::Null, Some(Sample::Null)) };
        if takes_null.is_some() && traced.shape != Shape::Any {
            traced.shape = Shape::one_of(true, choices_of(traced.shape));
            // Each variant that refuses an example adds an error, which later questions must skip.
            if takes_null == Some(0) || traced.example.is_none() {
                traced.example = Some(Sample::Null);
            }
        }
        traced
    }

    /// What one type reads other than `null`. `None` if it reads nothing else.
    pub(super) fn trace_alone(&mut self, subject: &Subject<'_>) -> Option<Traced> {
        if subject.expected == ANY_JSON {
            return Some(any_or_opaque(subject));
        }
        let variants = subject.variants();
        let description = match variants {
            Some(names) => Some(names.join(" ")),
            None => subject.is_named_type().then(|| subject.expected.to_owned()),
        };
        let identity = Identity { rust_type: subject.visited_type(), description };
        self.unless_enclosing(subject.place, identity, |tracer| match variants {
            Some(names) => Some(tracer.trace_enum(subject, names)),
            None => tracer.trace_kinds(subject),
        })
    }

    fn trace_kinds(&mut self, subject: &Subject<'_>) -> Option<Traced> {
        // From a buffer, this is an enum with `#[serde(other)]`, which never lists its variants.
        if subject.expected == "string or map" {
            return Some(opaque(subject));
        }
        let mut found = scalars::trace(subject.place, subject.expected);
        let object = self.trace_object(subject);
        // A struct also reads its fields from an array, but is never written as one.
        if object.as_ref().is_none_or(|object| matches!(object.shape, Shape::Map(..))) {
            found.extend(self.trace_array(subject));
        }
        found.extend(object);
        let is_unit = subject.expected.starts_with("unit") && subject.place.accepts(&Sample::Null);
        merge(found).or_else(|| (!is_unit).then(|| opaque(subject)))
    }

    /// Refers to the enclosing type that has this identity, or else traces the type.
    fn unless_enclosing(
        &mut self,
        place: &Place,
        identity: Identity,
        trace: impl FnOnce(&mut Self) -> Option<Traced>,
    ) -> Option<Traced> {
        // A struct that is known only by its name may be a generic one, as in `Change<Change<u8>>`.
        // So it is taken to be recursive only at its third level.
        let may_be_generic = identity.rust_type.is_none()
            && identity.description.as_ref().is_some_and(|text| text.starts_with("struct "));
        let mut same = self.enclosing.iter_mut().filter(|(outer, _)| outer.is(&identity));
        if let Some((_, label)) = same.nth(may_be_generic.into()) {
            let label = *label.get_or_insert_with(|| {
                self.labels += 1;
                self.labels
            });
            let known = self.examples.iter().filter(|(owner, _)| owner.is(&identity));
            let example = known.map(|(_, example)| example).find(|example| place.accepts(example));
            self.lacked_example |= example.is_none();
            return Some(Traced::new(Shape::Repeat(label), example.cloned()));
        }
        self.enclosing.push((identity, None));
        let traced = trace(self);
        let Some((identity, Some(label))) = self.enclosing.pop() else { return traced };
        let traced = traced?;
        if let Some(example) = &traced.example
            && !self.examples.iter().any(|(owner, _)| owner.is(&identity))
        {
            self.examples.push((identity, example.clone()));
        }
        Some(Traced { shape: Shape::Labelled(label, Box::new(traced.shape)), ..traced })
    }
}

fn choices_of(shape: Shape) -> Vec<Shape> {
    if let Shape::OneOf(choices) = shape { choices } else { vec![shape] }
}

/// The type that reads what any of `found` does.
pub(super) fn merge(found: Vec<Traced>) -> Option<Traced> {
    let example = found.iter().find_map(|one| one.example.clone());
    let (mut shapes, mut to_encode) = (Vec::new(), Vec::new());
    for one in found {
        shapes.extend(choices_of(one.shape));
        to_encode.extend(one.to_encode);
    }
    (!shapes.is_empty()).then(|| Traced { shape: Shape::one_of(false, shapes), example, to_encode })
}

/// For a type that ignores its input, or that reads a `serde_json::Value` and may then check it.
fn any_or_opaque(subject: &Subject<'_>) -> Traced {
    let kinds = [
        Sample::Null,
        Sample::Bool,
        Sample::Integer(1),
        Sample::text(UNKNOWN_NAME),
        Sample::List(Vec::new()),
        Sample::Object(Vec::new()),
    ];
    let is_accepted = |sample: &Sample| subject.place.accepts(sample);
    let is_taken = |sample: &Sample| subject.place.ask(sample.clone()) == Err(Refusal::Taken);
    let example = kinds.iter().find(|sample| is_accepted(sample)).cloned();
    if example.is_some() && kinds.iter().all(|sample| is_accepted(sample) || is_taken(sample)) {
        return Traced::new(Shape::Any, example);
    }
    let traced = opaque(subject);
    Traced { example: example.or(traced.example), ..traced }
}

pub(super) fn opaque(subject: &Subject<'_>) -> Traced {
    let place = subject.place;
    let refusal = place.ask(Sample::text(UNKNOWN_NAME)).err();
    let is_text = refusal != Some(Refusal::WrongType)
        && place.ask(Sample::Object(Vec::new())) == Err(Refusal::WrongType);
    let message = match refusal {
        None => "unknown names are accepted".to_owned(),
        Some(Refusal::WrongType) => match place.ask(Sample::Integer(1)) {
            Err(Refusal::WrongType) | Ok(()) => format!("expected {}", subject.expected),
            Err(refusal) => refusal.to_string(),
        },
        Some(refusal) => refusal.to_string(),
    };
    let example = scalars::guess(place, &message);
    let name = subject.rust_type.map(short_name).unwrap_or_default();
    let message = if name.is_empty() { message } else { message.replace(name, "_") };
    let refusal = message.replace(UNKNOWN_NAME, "..").chars().take(REFUSAL_CHARACTERS).collect();
    Traced::new(Shape::Opaque(Opaque { is_text, name: name.to_owned(), refusal }), example)
}

/// A type's name with no path, arguments or standard wrappers. Serde's own helpers have none.
fn short_name(rust_type: &str) -> &str {
    let is_wrapper = |path: &&str| path.starts_with("core::option") || path.starts_with("alloc::");
    let path = rust_type.split('<').find(|path| !is_wrapper(path)).unwrap_or_default();
    let name = path.trim_end_matches('>').rsplit("::").next().unwrap_or_default();
    if rust_type.contains("::__") { "" } else { name }
}
