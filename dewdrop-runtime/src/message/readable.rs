//! Writes JSON only for values that JSON can hold.
//!
//! `serde_json` writes NaN, infinity and `Some(None)` as `null`, which reads back as a different
//! value. A first pass over the value, with no output, finds them and bounds the nesting.

use serde::ser::{self, Error as _, Serialize};
use serde_json::Error;
use serde_json::value::RawValue;

use super::round_trip::{EncodeAgain, RoundTrip};
use crate::limits::NESTING;

pub(crate) fn to_json<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, String> {
    check(value)?;
    serde_json::to_vec(value).map_err(|error| error.to_string())
}

pub(super) fn check<T: Serialize + ?Sized>(value: &T) -> Result<(), String> {
    value.serialize(Check { depth: 0, is_in_some: false }).map_err(|error| error.to_string())
}

/// Takes encoded JSON for storing, if it is within `limit` and reads back with all its fields.
/// Otherwise the mistake would show only when the stored value is needed, or never.
pub(crate) fn storable(
    json: &[u8],
    limit: usize,
    encode_again: EncodeAgain<'_>,
) -> Result<Box<RawValue>, String> {
    if json.len() > limit {
        return Err(format!("it has {} bytes, and the limit is {limit}", json.len()));
    }
    check_reads_back(json, encode_again)?;
    serde_json::from_slice(json).map_err(would_not_read_back)
}

pub(super) fn check_reads_back(json: &[u8], encode_again: EncodeAgain<'_>) -> Result<(), String> {
    let again = encode_again(json).map_err(would_not_read_back)?;
    RoundTrip::between(json, &again, encode_again)?.map_or(Ok(()), |trip| trip.refuse_loss(&[]))
}

pub(super) fn would_not_read_back(cause: impl std::fmt::Display) -> String {
    format!("it would not read back: {cause}")
}

#[derive(Clone, Copy)]
struct Check {
    depth: usize,
    is_in_some: bool,
}

impl Check {
    fn deeper(self) -> Result<Self, Error> {
        if self.depth == NESTING {
            return Err(Error::custom(format_args!(
                "it is nested more than {NESTING} levels deep"
            )));
        }
        Ok(Self { depth: self.depth + 1, is_in_some: false })
    }

    fn null(self) -> Result<(), Error> {
        if self.is_in_some {
            return Err(Error::custom(
                "it holds a `Some` around a null, which reads back as `None`",
            ));
        }
        Ok(())
    }
}

macro_rules! accept {
    ($($method:ident($($argument:ty),*))*) => {
        $(fn $method(self, $(_: $argument),*) -> Result<(), Error> { Ok(()) })*
    };
}

macro_rules! descend {
    ($($method:ident($($argument:ty),*))*) => {
        $(fn $method(self, $(_: $argument),*) -> Result<Self, Error> { self.deeper() })*
    };
}

impl ser::Serializer for Check {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    accept! {
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_unit_variant(&'static str, u32, &'static str)
    }

    descend! {
        serialize_seq(Option<usize>) serialize_tuple(usize) serialize_map(Option<usize>)
        serialize_tuple_struct(&'static str, usize) serialize_struct(&'static str, usize)
        serialize_tuple_variant(&'static str, u32, &'static str, usize)
        serialize_struct_variant(&'static str, u32, &'static str, usize)
    }

    fn serialize_f32(self, number: f32) -> Result<(), Error> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<(), Error> {
        if number.is_finite() {
            return Ok(());
        }
        Err(Error::custom(format_args!("it holds {number}, which JSON cannot express")))
    }

    fn serialize_none(self) -> Result<(), Error> {
        self.null()
    }

    fn serialize_unit(self) -> Result<(), Error> {
        self.null()
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Error> {
        self.null()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        value.serialize(Self { is_in_some: true, ..self })
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self.deeper()?)
    }

    fn collect_str<T: std::fmt::Display + ?Sized>(self, _: &T) -> Result<(), Error> {
        Ok(())
    }
}

macro_rules! compound {
    ($compound:ident: $($method:ident($($name:ty)?))*) => {
        impl ser::$compound for Check {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), Error> {
                value.serialize(*self)
            })*

            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        }
    };
}

compound!(SerializeSeq: serialize_element());
compound!(SerializeTuple: serialize_element());
compound!(SerializeTupleStruct: serialize_field());
compound!(SerializeTupleVariant: serialize_field());
compound!(SerializeMap: serialize_key() serialize_value());
compound!(SerializeStruct: serialize_field(&'static str));
compound!(SerializeStructVariant: serialize_field(&'static str));
