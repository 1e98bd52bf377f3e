//! A `Deserializer` that reads a sample as `serde_json` would, and logs what becomes of it.
//!
//! Its generic methods are compiled for each of the user's types, so each calls only the visitor's
//! methods that JSON would.

use std::any::type_name;
use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::slice;

use parking_lot::Mutex;
use serde::de::{self, DeserializeSeed, Deserializer, Error, Expected, Unexpected, Visitor};

use super::refusal::{LOG, Names, Refusal, Request};
use super::sample::{Member, Sample};

/// The name by which `RawValue` asks `serde_json` for its text.
const RAW_VALUE: &str = "$serde_json::private::RawValue";
/// A type such as `struct Chain(Option<Box<Chain>>)` unwraps one sample without end.
const MOST_WRAPPERS: u8 = 32;
/// More than the newtypes that a type has around one value, each of which takes one from a buffer.
const NONSENSE_DEPTH: u8 = 12;

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    sample: &'a Sample,
    is_watched: bool,
    is_key: bool,
    /// How many options and newtypes have been entered at this sample.
    wrappers: u8,
}

/// Whether a type is serde's buffer, which accepts everything and is read again later.
fn is_buffer(rust_type: &str) -> bool {
    rust_type.starts_with("serde") && rust_type.contains("Content")
}

impl<'a> Reader<'a> {
    pub(super) fn new(sample: &'a Sample, is_key: bool) -> Self {
        match sample {
            Sample::Watched(sample) => Self { sample, is_watched: true, is_key, wrappers: 0 },
            _ => Self { sample, is_watched: false, is_key, wrappers: 0 },
        }
    }

    fn read<'de, S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<S::Value, Refusal> {
        self.begin(type_name::<S::Value>());
        let value = seed.deserialize(self)?;
        if self.is_watched {
            let mut hasher = DefaultHasher::new();
            std::mem::discriminant(&value).hash(&mut hasher);
            log_accepted(hasher.finish());
        }
        Ok(value)
    }

    fn begin(&mut self, rust_type: &'static str) {
        self.is_watched &= !is_buffer(rust_type);
        if self.is_watched {
            LOG.with_borrow_mut(|log| log.rust_type = Some(rust_type));
        }
    }

    fn asked(self, request: Request, visitor_gives: &'static str) -> &'a Sample {
        if self.is_watched {
            LOG.with_borrow_mut(|log| log.request = Some((request, visitor_gives)));
        }
        self.sample
    }

    fn unwrapped(self) -> Result<Self, Refusal> {
        if self.wrappers == MOST_WRAPPERS {
            return Err(Refusal::custom("it wraps itself"));
        }
        Ok(Self { wrappers: self.wrappers + 1, ..self })
    }

    fn refuse(self, expected: &dyn Expected) -> Refusal {
        let is_nonsense = matches!(self.sample, Sample::Nonsense);
        let found = if is_nonsense { Unexpected::NewtypeStruct } else { Unexpected::Other("JSON") };
        Refusal::invalid_type(found, expected)
    }

    fn number<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match *self.sample {
            Sample::Float(number) => visitor.visit_f64(number),
            Sample::Integer(number) => match (u64::try_from(number), i64::try_from(number)) {
                (Ok(number), _) => visitor.visit_u64(number),
                (_, Ok(number)) => visitor.visit_i64(number),
                _ => Err(Refusal::NotJson),
            },
            _ => Err(self.refuse(&visitor)),
        }
    }

    fn list<'de, V: Visitor<'de>>(self, request: Request, visitor: V) -> Result<V::Value, Refusal> {
        match self.asked(request, type_name::<V::Value>()) {
            Sample::List(items) => visitor.visit_seq(Items(items.iter())),
            _ => Err(self.refuse(&visitor)),
        }
    }

    fn object<'de, V: Visitor<'de>>(
        self,
        request: Request,
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        match self.asked(request, type_name::<V::Value>()) {
            Sample::Object(members) => visitor.visit_map(Members::of(members)),
            _ => Err(self.refuse(&visitor)),
        }
    }
}

fn log_accepted(variant: u64) {
    LOG.with_borrow_mut(|log| log.accepted = Some(variant));
}

macro_rules! forward {
    ($target:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Refusal;

    forward!(number: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64);
    forward!(number: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    forward!(number: deserialize_f32 deserialize_f64);
    forward!(deserialize_str: deserialize_char deserialize_string);
    forward!(deserialize_any: deserialize_bytes deserialize_byte_buf);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.asked(Request::Any, "") {
            Sample::Text(text) => visitor.visit_borrowed_str(interned(text)),
            Sample::Index(index) => visitor.visit_u64(*index),
            Sample::Nonsense if self.wrappers >= NONSENSE_DEPTH => visitor.visit_unit(),
            Sample::Nonsense => visitor.visit_newtype_struct(self.unwrapped()?),
            // JSON's keys are strings, which become numbers only for a type that asks for one.
            _ if self.is_key => Err(Refusal::NotJson),
            Sample::Null => visitor.visit_unit(),
            Sample::Bool => visitor.visit_bool(true),
            Sample::List(items) => visitor.visit_seq(Items(items.iter())),
            Sample::Object(members) => visitor.visit_map(Members::of(members)),
            _ => self.number(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.sample {
            Sample::Bool => visitor.visit_bool(true),
            _ => Err(self.refuse(&visitor)),
        }
    }

    fn deserialize_i128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.sample {
            Sample::Integer(number) => visitor.visit_i128(*number),
            _ => Err(self.refuse(&visitor)),
        }
    }

    fn deserialize_u128<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.sample {
            Sample::Integer(number @ 0..) => visitor.visit_u128(number.cast_unsigned()),
            _ => Err(self.refuse(&visitor)),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.sample {
            Sample::Text(text) => visitor.visit_borrowed_str(interned(text)),
            _ => Err(self.refuse(&visitor)),
        }
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.sample {
            Sample::Index(index) => visitor.visit_u64(*index),
            _ => self.deserialize_str(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.sample {
            Sample::Null => visitor.visit_none(),
            _ => visitor.visit_some(self.unwrapped()?),
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.sample {
            Sample::Null => visitor.visit_unit(),
            _ => Err(self.refuse(&visitor)),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        if name == RAW_VALUE {
            let text = std::iter::once((RAW_VALUE, "null"));
            return visitor.visit_map(de::value::MapDeserializer::new(text));
        }
        visitor.visit_newtype_struct(self.unwrapped()?)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        self.list(Request::Other, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Refusal> {
        self.list(Request::Other, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        self.list(Request::Other, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        self.object(Request::Other, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        self.object(Request::Struct(fields), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        let variant = match self.asked(Request::Enum(variants), type_name::<V::Value>()) {
            name @ Sample::Text(_) => Variant { name, content: None },
            Sample::Object(members) if !members.is_empty() => {
                Variant { name: &members[0].0, content: Some(&members[0].1) }
            }
            _ => return Err(self.refuse(&visitor)),
        };
        visitor.visit_enum(variant)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        visitor.visit_unit()
    }
}

struct Items<'a>(slice::Iter<'a, Sample>);

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Refusal;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Refusal> {
        match self.0.next() {
            Some(item) => Ok(Some(Reader::new(item, false).read(seed)?)),
            None => Ok(None),
        }
    }
}

struct Members<'a> {
    members: slice::Iter<'a, Member>,
    value: &'a Sample,
}

impl<'a> Members<'a> {
    fn of(members: &'a [Member]) -> Self {
        Self { members: members.iter(), value: &Sample::Null }
    }
}

impl<'de> de::MapAccess<'de> for Members<'_> {
    type Error = Refusal;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Refusal> {
        let Some((key, value)) = self.members.next() else { return Ok(None) };
        self.value = value;
        Ok(Some(Reader::new(key, true).read(seed)?))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Refusal> {
        Reader::new(self.value, false).read(seed)
    }
}

#[derive(Clone, Copy)]
struct Variant<'a> {
    name: &'a Sample,
    content: Option<&'a Sample>,
}

impl<'a> Variant<'a> {
    fn content(self) -> Result<Reader<'a>, Refusal> {
        let bare = || Refusal::invalid_type(Unexpected::UnitVariant, &"a variant with content");
        self.content.map(|content| Reader::new(content, false)).ok_or_else(bare)
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_> {
    type Error = Refusal;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Refusal> {
        Ok((Reader::new(self.name, true).read(seed)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_> {
    type Error = Refusal;

    fn unit_variant(self) -> Result<(), Refusal> {
        self.content
            .map_or(Ok(()), |content| de::Deserialize::deserialize(Reader::new(content, false)))
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Refusal> {
        self.content()?.read(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Refusal> {
        self.content()?.list(Request::Variant(None), visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        self.content()?.object(Request::Variant(Some(fields)), visitor)
    }
}

/// A sample's text, for a type that may keep it as a `&'static str`. The texts are few: the fixed
/// samples, and the names of the program's fields and variants.
fn interned(text: &str) -> &'static str {
    static TEXTS: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut texts = TEXTS.lock();
    texts.get(text).copied().unwrap_or_else(|| {
        let kept: &str = String::leak(text.to_owned());
        texts.insert(kept);
        kept
    })
}
