//! Finds the JSON that a type reads, by calling its `Deserialize` with made-up input.
//!
//! Each call asks one question about one place in the input: whether a sample is accepted there,
//! and if not, with which error. Errors are the one source that works everywhere, since serde reads
//! flattened structs and tagged or untagged enums from a buffer of its own.
//!
//! Invariant: tracing ends and gives the same shape each time. What it cannot find out is opaque.

mod enums;
mod fields;
mod lists;
pub(crate) mod model;
mod names;
mod objects;
mod place;
mod reader;
mod refusal;
mod sample;
mod scalars;
mod tracer;
mod untagged;

use std::collections::BTreeSet;

use serde::de::{Deserialize, DeserializeOwned};

use self::model::{Presence, Shape};
pub(crate) use self::place::Trace;
use self::reader::Reader;
use self::refusal::Refusal;
pub use self::scalars::TEXT_SAMPLES;
use self::tracer::Tracer;
use super::Erased;
use super::personal::{Form, in_form};
use super::round_trip::is_same_field;

/// Each pass uses the names and examples that the one before it found. Two or three are usual.
const MOST_PASSES: usize = 6;

pub(crate) fn trace<T: DeserializeOwned + Send + Sync + 'static>(
    reader: Reader<'_>,
) -> Result<Box<Erased>, Refusal> {
    Ok(Box::new(T::deserialize(reader)?))
}

/// For a type that is only read, and whose values need not be `Send`.
pub(crate) fn trace_reader<T: Deserialize<'static>>(
    reader: Reader<'_>,
) -> Result<Box<Erased>, Refusal> {
    T::deserialize(reader)?;
    Ok(Box::new(()))
}

/// The code of one stored type.
#[derive(Clone, Copy)]
pub struct Traceable {
    pub(crate) read: Trace,
    /// Gives a value's JSON, which names fields that reading does not.
    pub(crate) encode: Option<names::Encode>,
    /// Gives a value's `Debug` text, which also names the fields that its JSON leaves out.
    pub(crate) describe: Option<names::Describe>,
    /// The Rust names of the type's own fields, where its macro has recorded them.
    pub(crate) fields: &'static [&'static str],
    /// Those of `fields` that have `#[serde(default)]`.
    pub(crate) defaulted_fields: &'static [&'static str],
}

impl Traceable {
    /// The type's shape. Where serde does not list the names of fields or variants, `known_names`
    /// are tried too.
    #[must_use]
    pub fn shape(&self, known_names: &BTreeSet<String>) -> Shape {
        in_form(Form::Traced, || self.trace(known_names))
    }

    fn trace(&self, known_names: &BTreeSet<String>) -> Shape {
        let mut tracer = Tracer::new(self.read, known_names.clone());
        tracer.names.extend(self.fields.iter().flat_map(|field| names::spellings(field)));
        let mut passes = 1;
        loop {
            let knowledge = (tracer.names.len(), tracer.examples.len());
            let traced = tracer.trace_root();
            for sample in &traced.to_encode {
                if let Some(value) = place::build(self.read, sample) {
                    names::collect(&*value, self.encode, self.describe, &mut tracer.names);
                }
            }
            let has_new_names = tracer.names.len() > knowledge.0;
            let has_new_examples = tracer.lacked_example && tracer.examples.len() > knowledge.1;
            if passes == MOST_PASSES || !(has_new_names || has_new_examples) {
                return self.with_known_defaults(traced.shape);
            }
            passes += 1;
        }
    }

    /// Fills in whether the type's own fields may be missing, where an opaque field hid that.
    fn with_known_defaults(&self, mut shape: Shape) -> Shape {
        let Shape::Struct(object) = &mut shape else { return shape };
        for field in object.fields.iter_mut().filter(|field| field.presence == Presence::Opaque) {
            let is_among =
                |names: &[&str]| names.iter().any(|name| is_same_field(name, &field.name));
            if is_among(self.defaulted_fields) {
                field.presence = Presence::Optional;
            } else if is_among(self.fields) && !object.is_flattened {
                field.presence = Presence::Required;
            }
        }
        shape
    }
}
