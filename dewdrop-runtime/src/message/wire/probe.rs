//! Chooses where a type's schema comes from.

use std::marker::PhantomData;

use schemars::{JsonSchema, SchemaGenerator};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{SchemaOf, traced};

/// Lets generated code use the best source of a schema that `T` has. By autoref, a call takes the
/// first of the traits below that fits, and each `&` less leaves out one more from the top.
pub struct SchemaProbe<T>(PhantomData<T>);

impl<T> SchemaProbe<T> {
    /// The probe for `T`.
    pub const IT: Self = Self(PhantomData);
}

fn own<T: JsonSchema>(generator: &mut SchemaGenerator) -> Value {
    generator.subschema_for::<T>().to_value()
}

pub(crate) fn anything(_: &mut SchemaGenerator) -> Value {
    json!({})
}

macro_rules! sources {
    ($($(#[$doc:meta])* $name:ident [$($generics:tt)*] for $probe:ty => $schema:expr;)*) => {$(
        $(#[$doc])*
        pub trait $name {
            /// Gives the schema.
            fn schema(&self) -> SchemaOf;
        }

        impl<$($generics)*> $name for $probe {
            fn schema(&self) -> SchemaOf {
                $schema
            }
        }
    )*};
}

sources! {
    /// A query's `Result`, whose `Ok` is the answer and has a schema of its own.
    OkHasSchema [T: JsonSchema, E] for &&&&SchemaProbe<Result<T, E>> => own::<T>;
    /// A query's `Result`, whose `Ok` can be traced.
    OkIsReadable [T: Deserialize<'static> + 'static, E] for &&&SchemaProbe<Result<T, E>> => traced::schema::<T>;
    /// A type with a schema of its own.
    HasSchema [T: JsonSchema] for &&SchemaProbe<T> => own::<T>;
    /// A type whose `Deserialize` shows what JSON it has. With `DeserializeOwned`, the compiler would
    /// choose this for a type that holds a `&'static str`, and then refuse it.
    IsReadable [T: Deserialize<'static> + 'static] for &SchemaProbe<T> => traced::schema::<T>;
    /// Every other type, which gets the schema that anything fits.
    IsOpaque [T] for SchemaProbe<T> => anything;
}
