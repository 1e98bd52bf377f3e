//! Tags, models and decisions in their less usual forms.

use dewdrop::prelude::*;

/// A private type with no `Deserialize`, which its field reads by other means.
#[derive(Clone, Debug, Default)]
struct Code(u8);

impl std::fmt::Display for Code {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

mod as_number {
    use dewdrop::serde::{Deserialize, Deserializer, Serializer};

    use super::Code;

    pub(super) fn serialize<S: Serializer>(code: &Code, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u8(code.0)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Code, D::Error> {
        u8::deserialize(from).map(Code)
    }
}

/// An event with a raw name, a field under a condition, and two tags on one field.
#[event]
pub struct Filed {
    #[tag]
    #[tag(name = "kind", with = str::trim, version = 2)]
    r#type: String,
    #[tag]
    #[serde(with = "as_number")]
    code: Code,
    #[cfg(any())]
    #[tag]
    absent: Missing,
}

/// A model with the most tags, in a tuple.
#[decision_model]
#[derive(Debug, Default)]
pub struct Wide(
    #[tag] u8,
    #[tag] u8,
    #[tag] u8,
    #[tag] u8,
    #[tag] u8,
    #[tag] u8,
    #[tag] u8,
    #[tag] u8,
);

/// A public model with a private tag.
#[decision_model]
#[derive(Debug, Default)]
pub struct Drawer {
    #[tag]
    r#type: String,
    #[tag]
    code: Code,
}

#[decision_model]
impl Drawer {
    #[event_handler]
    fn filed(&mut self, _: &Filed) {}

    #[cfg(any())]
    #[event_handler]
    fn absent(&mut self, _: &Missing) {}
}

/// A command that gives one of the model's tags.
#[command]
pub struct File {
    r#type: String,
    codes: Vec<u8>,
}

#[decision]
async fn file<'a>(
    File { codes, .. }: &'a File,
    #[model(code = Code(1))] first: &'a Drawer,
    #[model(r#type = first.r#type, code = codes.iter().map(|&code| Code(code)))] all: &[Drawer],
) -> Reply<usize, ()> {
    std::future::ready(()).await;
    Reply::new(all.len(), ())
}

macro_rules! from_a_macro {
    ($id:ident $model:ident $command:ident) => {
        #[aggregate]
        #[derive(Default)]
        struct Cabinet(#[aggregate_id] $id);

        #[decision_model]
        #[derive(Default)]
        struct $model {
            #[tag]
            name: $id,
        }

        #[command]
        struct Open($id);

        #[decision]
        fn open($command: &Open, #[model(name = $command.0)] _label: &$model) {}
    };
}

from_a_macro!(String Label cmd);

/// The names `tag` and `model` stay free for other crates.
pub mod free_names {
    #[allow(unused_imports, reason = "it would make the names below ambiguous")]
    use dewdrop::prelude::*;
    use {derive as tag, derive as model};

    /// Stands for a type with another crate's attributes.
    #[tag(Debug)]
    #[model(Clone)]
    pub struct Other;
}
