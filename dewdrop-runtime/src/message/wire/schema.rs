//! Builds JSON schemas from the macros' descriptions.

use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::{Body, Field, Form, Layout, Names, Variant, WireType};

impl WireType {
    /// The schema of what the type reads or of what it writes, as the generator's contract says.
    pub fn schema(&self, generator: &mut SchemaGenerator) -> Schema {
        let schema = match &self.form {
            Form::Struct(body) => {
                body.schema(generator).unwrap_or_else(|| json!({ "type": "null" }))
            }
            Form::Enum { tag, content, variants } => of_enum(*tag, *content, variants, generator),
            Form::Own(schema) => schema(generator),
        };
        described(schema, self.doc).try_into().unwrap_or_default()
    }
}

impl Names {
    fn on_wire(&self, generator: &SchemaGenerator) -> Option<&'static str> {
        if generator.contract().is_serialize() { self.written } else { self.read }
    }
}

impl Body {
    /// `None` for a unit.
    fn schema(&self, generator: &mut SchemaGenerator) -> Option<Value> {
        let fields =
            self.fields.iter().filter_map(|one| Some((one.names.on_wire(generator)?, one)));
        let fields: Vec<_> = fields.collect();
        match (self.layout, &fields[..]) {
            (Layout::Unit, _) => None,
            (Layout::Tuple, [(_, only)]) => Some(only.schema(generator)),
            (Layout::Tuple, _) => {
                Some(tuple(fields.iter().map(|(_, field)| field.schema(generator)).collect()))
            }
            (Layout::Object, _) => Some(self.object_schema(&fields, generator)),
        }
    }

    fn object_schema(&self, fields: &[(&str, &Field)], generator: &mut SchemaGenerator) -> Value {
        let (mut properties, mut required) = (Map::new(), Vec::new());
        let (mut others, mut choices) = (self.is_closed.then_some(Value::Bool(false)), Vec::new());
        for &(name, field) in fields {
            let is_required = field.is_required
                && !(field.may_be_left_out && generator.contract().is_serialize());
            let schema = field.schema(generator);
            if !field.is_flattened {
                required.extend(is_required.then(|| name.into()));
                properties.insert(name.to_owned(), schema);
                continue;
            }
            let inner = resolved(&schema, generator);
            if inner["type"] != "object" {
                choices.extend(is_required.then_some(schema));
                continue;
            }
            properties.extend(inner["properties"].as_object().cloned().unwrap_or_default());
            let inner_required = inner["required"].as_array().filter(|_| is_required);
            required.extend(inner_required.into_iter().flatten().cloned());
            others = inner
                .get("additionalProperties")
                .filter(|rest| **rest != false)
                .cloned()
                .or(others);
        }
        let mut schema = object(properties, required);
        if let Some(others) = others {
            schema["additionalProperties"] = others;
        }
        if !choices.is_empty() {
            schema["allOf"] = choices.into();
        }
        schema
    }
}

impl Field {
    fn schema(&self, generator: &mut SchemaGenerator) -> Value {
        let own = if generator.contract().is_serialize() { self.written } else { self.read };
        let mut schema = described(own(generator), self.doc);
        let is_list = [&schema["type"], &schema["type"][0]].contains(&&json!("array"));
        for (keyword, value) in self.keywords {
            let keyword =
                if is_list { keyword.replace("Length", "Items") } else { (*keyword).into() };
            if let Ok(value) = serde_json::from_str(value) {
                schema[keyword] = value;
            }
        }
        schema
    }
}

fn of_enum(
    tag: Option<&str>,
    content: Option<&str>,
    variants: &[Variant],
    generator: &mut SchemaGenerator,
) -> Value {
    let variants = variants.iter().filter_map(|one| Some((one.names.on_wire(generator)?, one)));
    let variants: Vec<_> = variants.collect();
    let is_word =
        |one: &Variant| tag.is_none() && !one.is_untagged && one.body.layout == Layout::Unit;
    // Generators of clients make an enum of this form alone, which has no place for variants' docs.
    if variants.iter().all(|(_, variant)| is_word(variant)) {
        let names: Vec<_> = variants.iter().map(|(name, _)| name).collect();
        let documented = variants.iter().filter(|(_, variant)| !variant.doc.is_empty());
        let docs: Vec<_> =
            documented.map(|(name, one)| format!("- `{name}`: {}", one.doc)).collect();
        return described(json!({ "type": "string", "enum": names }), &docs.join("\n"));
    }
    let keyword = if variants.iter().any(|(_, one)| one.is_untagged) { "anyOf" } else { "oneOf" };
    let schema = |&(name, variant): &(&str, &Variant)| {
        let schema = match variant.body.schema(generator) {
            body if variant.is_untagged => body.unwrap_or_else(|| json!({ "type": "null" })),
            body => with_tag(name, tag, content, body),
        };
        described(schema, variant.doc)
    };
    json!({ keyword: variants.iter().map(schema).collect::<Vec<_>>() })
}

/// The schema of the variant `name`, in each of serde's three ways to tag it.
pub(super) fn with_tag(
    name: &str,
    tag: Option<&str>,
    content: Option<&str>,
    body: Option<Value>,
) -> Value {
    let word = json!({ "type": "string", "const": name });
    let all_required = |properties: Vec<(&str, Value)>| {
        let required = properties.iter().map(|(name, _)| (*name).into()).collect();
        object(properties.into_iter().map(|(name, own)| (name.to_owned(), own)).collect(), required)
    };
    match (tag, content, body) {
        (None, _, None) => word,
        (None, _, Some(body)) => all_required(vec![(name, body)]),
        (Some(tag), _, None) => all_required(vec![(tag, word)]),
        (Some(tag), Some(content), Some(body)) => all_required(vec![(tag, word), (content, body)]),
        (Some(tag), None, Some(mut body)) => {
            match body.get_mut("required").and_then(Value::as_array_mut) {
                Some(required) => {
                    required.push(tag.into());
                    body["properties"][tag] = word;
                    body
                }
                None => json!({ "allOf": [all_required(vec![(tag, word)]), body] }),
            }
        }
    }
}

/// What a `$ref` refers to, or else the schema itself.
fn resolved(schema: &Value, generator: &SchemaGenerator) -> Value {
    let name = schema["$ref"].as_str().and_then(|path| path.rsplit('/').next());
    name.and_then(|name| generator.definitions().get(name)).unwrap_or(schema).clone()
}

/// The schema as an object, with `doc` before any description that it has.
fn described(schema: Value, doc: &str) -> Value {
    // `true` is a schema too, and allows anything.
    let mut schema = if schema.is_object() { schema } else { json!({}) };
    if !doc.is_empty() {
        let parts: Vec<_> = [doc].into_iter().chain(schema["description"].as_str()).collect();
        schema["description"] = parts.join("\n\n").into();
    }
    schema
}

pub(super) fn object(properties: Map<String, Value>, required: Vec<Value>) -> Value {
    json!({ "type": "object", "properties": properties, "required": required })
}

pub(super) fn tuple(items: Vec<Value>) -> Value {
    let count = items.len();
    json!({ "type": "array", "prefixItems": items, "minItems": count, "maxItems": count })
}

/// The schema of a `Personal` in a request, whose value has this one.
pub(crate) fn personal_in_request(value: &Value) -> Value {
    json!({
        "type": "object",
        "properties": { "subject": { "type": ["string", "integer"] }, "value": value },
        "required": ["subject", "value"],
    })
}

/// The same, in an answer.
pub(crate) fn personal_in_answer(value: &Value) -> Value {
    json!({ "description": "It is null once it is erased.", "anyOf": [value, { "type": "null" }] })
}
