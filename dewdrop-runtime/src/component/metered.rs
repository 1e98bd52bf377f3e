//! Decodes JSON from outside within a limit on memory.
//!
//! What JSON costs depends on the type that reads it: `{"":0}` takes a byte as a small struct, and
//! 640 as a `serde_json::Value`. So memory is counted during decoding, by a wrapper around each of
//! serde's traits.

use std::cell::Cell;
use std::fmt;

use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use crate::message::personal::{Form, in_form};

/// About the most memory that one message from outside may take once it is decoded.
pub const DECODED_BYTES: usize = 32 << 20;
/// The least that a map allocates, beyond its entries.
const MAP_BYTES: usize = 512;
/// The least that a list allocates, beyond its items.
const LIST_BYTES: usize = 32;

pub(crate) fn decode<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    let mut inner = serde_json::Deserializer::from_slice(json);
    let left = Cell::new(DECODED_BYTES);
    let metered =
        Metered { inner: &mut inner, left: &left, is_counted: false, place: size_of::<T>() };
    let value = in_form(Form::Request, || T::deserialize(metered))?;
    inner.end().map(|()| value)
}

struct Metered<'a, T> {
    inner: T,
    /// How many bytes the message may still take.
    left: &'a Cell<usize>,
    /// Whether the parts being read lie within a value that has been counted already, as a struct's
    /// fields do.
    is_counted: bool,
    /// The size of the field or the item that is being read. A larger value must be in a box.
    place: usize,
}

impl<'a, T> Metered<'a, T> {
    fn around<U>(&self, inner: U, is_counted: bool) -> Metered<'a, U> {
        Metered { inner, left: self.left, is_counted, place: self.place }
    }

    fn count<E: de::Error>(&self, bytes: usize) -> Result<(), E> {
        if self.is_counted { Ok(()) } else { self.take(bytes) }
    }

    fn take<E: de::Error>(&self, bytes: usize) -> Result<(), E> {
        let left = self.left.get().checked_sub(bytes);
        left.map(|left| self.left.set(left)).ok_or_else(|| {
            E::custom(format_args!(
                "decoded, a message has at most {DECODED_BYTES} bytes; send fewer items"
            ))
        })
    }
}

/// Methods that take a visitor last, each with whether what it visits is inline.
macro_rules! pass_visitor {
    ($is_counted:literal: $($method:ident($($name:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, Self::Error> {
            let mut visitor = self.around(visitor, $is_counted);
            if size_of::<V::Value>() > visitor.place {
                visitor.place = size_of::<V::Value>();
                self.take(visitor.place)?;
            }
            self.inner.$method($($name,)* visitor)
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Metered<'_, D> {
    type Error = D::Error;

    pass_visitor! { false: deserialize_any() deserialize_seq() deserialize_map() }
    pass_visitor! { true:
        deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_option() deserialize_unit() deserialize_identifier() deserialize_ignored_any()
        deserialize_unit_struct(name: &'static str)
        deserialize_newtype_struct(name: &'static str)
        deserialize_tuple(length: usize)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_struct(name: &'static str, fields: &'static [&'static str])
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }
}

macro_rules! pass_value {
    ($($method:ident($($name:ident: $type:ty)?))*) => {$(
        fn $method<E: de::Error>(self $(, $name: $type)?) -> Result<V::Value, E> {
            self.inner.$method($($name)?)
        }
    )*};
}

// These are all the visitor methods that `serde_json` calls.
impl<'de, V: Visitor<'de>> Visitor<'de> for Metered<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    pass_value! {
        visit_unit() visit_none() visit_bool(value: bool) visit_char(value: char)
        visit_i8(value: i8) visit_i16(value: i16) visit_i32(value: i32) visit_i64(value: i64)
        visit_u8(value: u8) visit_u16(value: u16) visit_u32(value: u32) visit_u64(value: u64)
        visit_i128(value: i128) visit_u128(value: u128) visit_f32(value: f32) visit_f64(value: f64)
        visit_str(value: &str) visit_borrowed_str(value: &'de str) visit_string(value: String)
        visit_bytes(value: &[u8]) visit_borrowed_bytes(value: &'de [u8])
        visit_byte_buf(value: Vec<u8>)
    }

    fn visit_some<D: Deserializer<'de>>(self, value: D) -> Result<V::Value, D::Error> {
        let value = self.around(value, true);
        self.inner.visit_some(value)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, value: D) -> Result<V::Value, D::Error> {
        let value = self.around(value, true);
        self.inner.visit_newtype_struct(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        self.count(LIST_BYTES)?;
        let items = self.around(items, self.is_counted);
        self.inner.visit_seq(items)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<V::Value, A::Error> {
        self.count(MAP_BYTES)?;
        let entries = self.around(entries, self.is_counted);
        self.inner.visit_map(entries)
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        let variant = self.around(variant, true);
        self.inner.visit_enum(variant)
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Metered<'_, S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<S::Value, D::Error> {
        self.count(size_of::<S::Value>())?;
        let value = Metered { place: size_of::<S::Value>(), ..self.around(value, true) };
        self.inner.deserialize(value)
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Metered<'_, A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_element_seed(self.around(seed, self.is_counted))
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Metered<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_key_seed(self.around(seed, self.is_counted))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.around(seed, self.is_counted))
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Metered<'a, A> {
    type Error = A::Error;
    type Variant = Metered<'a, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, inner) = self.inner.variant_seed(seed)?;
        Ok((name, Metered { inner, left: self.left, is_counted: true, place: usize::MAX }))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Metered<'_, A> {
    type Error = A::Error;

    pass_visitor! { true: tuple_variant(length: usize) struct_variant(fields: &'static [&'static str]) }

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        let seed = self.around(seed, true);
        self.inner.newtype_variant_seed(seed)
    }
}
