//! The schema of a type that has no `JsonSchema`, from the shape that its `Deserialize` reads.

use std::any::{TypeId, type_name};
use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use schemars::SchemaGenerator;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::schema::{object, personal_in_answer, personal_in_request, tuple, with_tag};
use crate::message::shape::model::{Enum, ListKind, Presence, Rest, Shape, Struct};
use crate::message::shape::{Trace, Traceable, trace_reader};
use crate::panics;

/// The samples that name a string's format, the most telling first.
const FORMATS: [(&str, &str); 9] = [
    ("uuid", "uuid"),
    ("datetime", "date-time"),
    ("local-datetime", "partial-date-time"),
    ("date", "date"),
    ("time", "partial-time"),
    ("fraction", "decimal"),
    ("email", "email"),
    ("url", "uri"),
    ("ipv4", "ip"),
];

/// Tracing takes many calls, and any caller of the gateway may ask for the schemas.
static SCHEMAS: Mutex<BTreeMap<TypeId, Value>> = Mutex::new(BTreeMap::new());

pub(super) fn schema<T: Deserialize<'static> + 'static>(_: &mut SchemaGenerator) -> Value {
    cached(TypeId::of::<T>(), type_name::<T>(), trace_reader::<T>)
}

fn cached(id: TypeId, name: &str, read: Trace) -> Value {
    if let Some(known) = SCHEMAS.lock().get(&id) {
        return known.clone();
    }
    let traceable =
        Traceable { read, encode: None, describe: None, fields: &[], defaulted_fields: &[] };
    let schema = panics::catch(name, || of(&traceable.shape(&BTreeSet::new())));
    let schema = schema.unwrap_or_else(|error| {
        tracing::warn!(%error, "a type's schema allows anything; give it `JsonSchema`");
        json!({})
    });
    SCHEMAS.lock().entry(id).or_insert(schema).clone()
}

fn of(shape: &Shape) -> Value {
    match shape {
        Shape::Any | Shape::Repeat(_) | Shape::TooLarge => json!({}),
        Shape::Opaque(opaque) if !opaque.is_text => json!({}),
        Shape::Opaque(_) => json!({ "type": "string" }),
        Shape::Null => json!({ "type": "null" }),
        Shape::Bool => json!({ "type": "boolean" }),
        Shape::Integer(least, most) => {
            let mut schema = json!({ "type": "integer" });
            // The limits of wider types are noise, and many readers of JSON would round them.
            for (keyword, limit) in [("minimum", least), ("maximum", most)] {
                if let Ok(limit) = i32::try_from(*limit) {
                    schema[keyword] = limit.into();
                }
            }
            schema
        }
        Shape::Float(_) => json!({ "type": "number" }),
        Shape::Text(accepted) => {
            let is_free = accepted.contains("word");
            match FORMATS.iter().find(|(sample, _)| !is_free && accepted.contains(sample)) {
                Some((_, format)) => json!({ "type": "string", "format": format }),
                None => json!({ "type": "string" }),
            }
        }
        Shape::List(ListKind::NonEmpty, item) => {
            json!({ "type": "array", "items": of(item), "minItems": 1 })
        }
        Shape::List(_, item) => json!({ "type": "array", "items": of(item) }),
        Shape::Tuple(items) => tuple(items.iter().map(of).collect()),
        Shape::Map(_, value) => json!({ "type": "object", "additionalProperties": of(value) }),
        Shape::Struct(fields) => of_struct(fields),
        Shape::Enum(choice) => of_enum(choice),
        Shape::OneOf(shapes) => json!({ "anyOf": shapes.iter().map(of).collect::<Vec<_>>() }),
        // One traced schema serves requests and answers alike.
        Shape::Personal(value) => {
            let value = of(value);
            json!({ "anyOf": [personal_in_request(&value), personal_in_answer(&value)] })
        }
        Shape::Labelled(_, shape) => of(shape),
    }
}

fn of_struct(Struct { fields, rest, .. }: &Struct) -> Value {
    let properties: Map<_, _> =
        fields.iter().map(|one| (one.name.clone(), of(&one.shape))).collect();
    let required = fields.iter().filter(|field| field.presence == Presence::Required);
    let mut schema = object(properties, required.map(|field| field.name.clone().into()).collect());
    match rest {
        Rest::Kept(value) => schema["additionalProperties"] = of(value),
        Rest::Refused => schema["additionalProperties"] = false.into(),
        Rest::Ignored | Rest::Opaque => {}
    }
    schema
}

fn of_enum(Enum { tag, variants, .. }: &Enum) -> Value {
    if tag.is_none() && variants.values().all(Option::is_none) {
        return json!({ "type": "string", "enum": variants.keys().collect::<Vec<_>>() });
    }
    let variant = |(name, shape): (&String, &Option<Shape>)| {
        with_tag(name, tag.as_deref(), None, shape.as_ref().map(of))
    };
    json!({ "oneOf": variants.iter().map(variant).collect::<Vec<_>>() })
}
