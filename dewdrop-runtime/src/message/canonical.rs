//! A value as text that is the same for equal values. JSON is not: it lists a set's items in
//! any order, and writes both `None` and `Some(None)` as `null`.
//!
//! Stored keys and indexes hold this text, or a hash of it, so it must never change.

use serde::ser::{self, Serialize};
use serde_json::Error;

pub(crate) fn canonical<T: Serialize + ?Sized>(value: &T) -> Result<String, Error> {
    value.serialize(Canonical)
}

struct Canonical;

/// A list, a map or a struct whose parts are being written.
struct Parts {
    /// The name of the variant that holds the parts, if any does.
    variant: &'static str,
    parts: Vec<String>,
    is_ordered: bool,
}

impl Parts {
    fn new(variant: &'static str, is_ordered: bool) -> Result<Self, Error> {
        Ok(Self { variant, parts: Vec::new(), is_ordered })
    }

    fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.parts.push(canonical(value)?);
        Ok(())
    }

    /// Gives the last part, which is a key, its value.
    fn complete<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        let key = self.parts.pop().unwrap_or_default();
        self.parts.push(format!("{key}:{}", canonical(value)?));
        Ok(())
    }

    fn finish(mut self) -> Result<String, Error> {
        if !self.is_ordered {
            self.parts.sort_unstable();
        }
        Ok(format!("{:?}[{}]", self.variant, self.parts.join(",")))
    }
}

/// Serde has no notion of a set. The sets of `std`, `hashbrown`, `indexmap` and `im` all write
/// themselves with `collect_seq`, which shows their type.
fn is_set<T>() -> bool {
    std::any::type_name::<T>().split('<').next().is_some_and(|name| name.ends_with("Set"))
}

macro_rules! as_json {
    ($($method:ident($argument:ty))*) => {
        $(fn $method(self, value: $argument) -> Result<String, Error> { serde_json::to_string(&value) })*
    };
}

macro_rules! floats {
    ($($method:ident($argument:ty))*) => {
        // JSON has `null` for NaN and for both infinities.
        $(fn $method(self, value: $argument) -> Result<String, Error> { Ok(value.to_string()) })*
    };
}

impl ser::Serializer for Canonical {
    type Ok = String;
    type Error = Error;
    type SerializeSeq = Parts;
    type SerializeTuple = Parts;
    type SerializeTupleStruct = Parts;
    type SerializeTupleVariant = Parts;
    type SerializeMap = Parts;
    type SerializeStruct = Parts;
    type SerializeStructVariant = Parts;

    as_json! {
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
    }

    floats!(serialize_f32(f32) serialize_f64(f64));

    fn serialize_none(self) -> Result<String, Error> {
        Ok("null".to_owned())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<String, Error> {
        let text = canonical(value)?;
        Ok(if text.ends_with("null") { format!("some {text}") } else { text })
    }

    fn serialize_unit(self) -> Result<String, Error> {
        self.serialize_none()
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<String, Error> {
        self.serialize_none()
    }

    fn serialize_unit_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
    ) -> Result<String, Error> {
        self.serialize_str(name)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<String, Error> {
        canonical(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        value: &T,
    ) -> Result<String, Error> {
        let mut parts = Parts::new(name, true)?;
        parts.push(value)?;
        parts.finish()
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<String, Error> {
        let mut parts = Parts::new("", !is_set::<I>())?;
        items.into_iter().try_for_each(|item| parts.push(&item))?;
        parts.finish()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts, Error> {
        Parts::new("", true)
    }

    fn serialize_tuple(self, _: usize) -> Result<Parts, Error> {
        Parts::new("", true)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Parts, Error> {
        Parts::new("", true)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Parts, Error> {
        Parts::new(name, true)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Parts, Error> {
        Parts::new("", false)
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Parts, Error> {
        Parts::new("", false)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Parts, Error> {
        Parts::new(name, false)
    }
}

macro_rules! compound {
    ($compound:ident: $($method:ident => $action:ident)*) => {
        compound!(@with $compound $(
            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
                self.$action(value)
            }
        )*);
    };
    ($compound:ident with names) => {
        compound!(@with $compound
            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<(), Error> {
                self.push(name)?;
                self.complete(value)
            }
        );
    };
    (@with $compound:ident $($method:item)*) => {
        impl ser::$compound for Parts {
            type Ok = String;
            type Error = Error;

            $($method)*

            fn end(self) -> Result<String, Error> {
                self.finish()
            }
        }
    };
}

compound!(SerializeSeq: serialize_element => push);
compound!(SerializeTuple: serialize_element => push);
compound!(SerializeTupleStruct: serialize_field => push);
compound!(SerializeTupleVariant: serialize_field => push);
compound!(SerializeMap: serialize_key => push serialize_value => complete);
compound!(SerializeStruct with names);
compound!(SerializeStructVariant with names);
