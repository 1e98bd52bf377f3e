//! The text of the lock file, for the types that people put in events and for awkward ones.

use crate::support::prelude::*;
use crate::support::{LockFile, program};

/// A type that reads one string, which no sample or guess finds.
macro_rules! opaque {
    ($name:ident, $accepted:literal, $refusal:literal) => {
        #[derive(Clone, Debug, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                if text == $accepted { Ok(Self(text)) } else { Err($refusal) }
            }
        }
    };
}

opaque!(Secret, "q7!x", "that is not it");
opaque!(Password, "q7!x", "that is not it");
opaque!(Token, "z9?y", "no such token");

mod usual {
    use std::time::{Duration, SystemTime};

    use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};

    use crate::support::prelude::*;

    #[event]
    struct Scalars {
        id: Uuid,
        at: DateTime<Utc>,
        #[serde(with = "chrono::serde::ts_seconds_option")]
        seconds: Option<DateTime<Utc>>,
        local: NaiveDateTime,
        day: NaiveDate,
        hour: NaiveTime,
        price: rust_decimal::Decimal,
        discount: Option<rust_decimal::Decimal>,
        since: SystemTime,
        wait: Duration,
        anything: Value,
        raw: Box<serde_json::value::RawValue>,
        address: std::net::IpAddr,
        path: std::path::PathBuf,
        letter: char,
        nothing: (),
        huge: u128,
        tiny: i8,
        share: f32,
        #[serde(default, alias = "on")]
        is_on: bool,
        #[serde(rename = "odd: \"name\", é")]
        odd: i128,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Change<T> {
        from: T,
        to: Option<T>,
    }

    #[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
    enum Side {
        Left,
        Right,
    }

    #[event]
    struct Collections {
        by_number: BTreeMap<i32, String>,
        by_id: HashMap<Uuid, Vec<u8>>,
        by_side: HashMap<Side, bool>,
        labels: BTreeSet<String>,
        pair: (Uuid, Option<u8>),
        digest: [u8; 32],
        nested: Change<Change<u16>>,
        outcome: Result<u8, String>,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    enum External {
        Unit,
        Newtype(u8),
        Tuple(u8, String),
        Struct { n: u8 },
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "type", rename_all = "snake_case")]
    enum Internal {
        Unit,
        Newtype(Change<Uuid>),
        Struct { at: DateTime<Utc>, inner: External, price: rust_decimal::Decimal, share: f32 },
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "t", content = "c")]
    enum Adjacent {
        Unit,
        Newtype(Option<u8>),
        Struct { n: u8 },
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Id(Uuid),
        Name(String),
        Point { x: i32, y: Option<i32> },
        Many(Vec<Untagged>),
        Nothing,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Open {
        Known {
            n: u8,
        },
        Bare,
        #[serde(other)]
        Unknown,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Scalar {
        Number(i64),
        Text(String),
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Layered {
        Single { value: i32, side: Side },
        Ranged { value: bool, until: Option<External>, span: (u8, u8) },
        Whole(Change<u8>),
        Table(BTreeMap<String, u16>),
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Json {
        Null,
        Scalar(Scalar),
        Bool(bool),
        Array(Vec<Json>),
        Object(BTreeMap<String, Json>),
    }

    /// Serde reads all of this from its buffer.
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Buffered {
        Scalars { one: Scalar, many: Vec<Scalar>, pair: (Scalar, (u8, u8)), since: SystemTime },
        Untagged { layered: Layered, json: Json },
        Generic { change: Change<Change<u8>>, anything: Value },
        Recursive { inner: Option<Box<Buffered>> },
        Map(BTreeMap<String, bool>),
    }

    #[event]
    struct Nested(Buffered);

    #[event]
    struct Unbuffered {
        layered: Layered,
        json: Json,
    }

    #[event]
    struct Enums {
        external: External,
        internal: Internal,
        adjacent: Adjacent,
        untagged: Untagged,
        open: Open,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Audit {
        by: String,
        #[serde(default)]
        tries: u8,
        adjacent: Adjacent,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Place {
        city: String,
        street: Option<String>,
    }

    #[event]
    struct Flattened {
        id: Uuid,
        #[serde(flatten)]
        audit: Audit,
        #[serde(flatten)]
        place: Option<Place>,
        #[serde(flatten)]
        rest: BTreeMap<String, u32>,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    enum Expression {
        Sum(Box<Expression>, Box<Expression>),
        Call { arguments: Vec<Argument> },
        Number(f64),
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Argument {
        value: Expression,
        next: Option<Box<Argument>>,
    }

    #[event]
    struct Recursive(Expression);

    #[event]
    struct Empty;
}

mod awkward {
    use super::Secret;
    use crate::support::prelude::*;

    #[derive(Clone, Debug, Serialize)]
    struct Panics;

    impl<'de> Deserialize<'de> for Panics {
        fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
            let text = String::deserialize(input)?;
            assert_eq!(text, "q7!x");
            Ok(Self)
        }
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(try_from = "String")]
    struct Sku(String);

    impl TryFrom<String> for Sku {
        type Error = String;

        fn try_from(text: String) -> Result<Self, String> {
            let refusal = format!("{text} does not start with SKU-");
            if text.starts_with("SKU-") { Ok(Self(text)) } else { Err(refusal) }
        }
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(try_from = "u8")]
    struct Percent(u8);

    impl TryFrom<u8> for Percent {
        type Error = &'static str;

        fn try_from(number: u8) -> Result<Self, Self::Error> {
            if number <= 100 { Ok(Self(number)) } else { Err("over 100") }
        }
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Chain(Option<Box<Chain>>);

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Endless {
        next: Box<Endless>,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    enum Never {}

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Loop {
        Number(u8),
        Again(Box<Loop>),
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Hidden {
        Two { first: Secret, second: Secret, after: Option<u8> },
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    enum Side {
        Left(u8),
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct WithSide {
        n: u8,
        #[serde(flatten)]
        side: Side,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Inner {
        Number(i64),
        Text(String),
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Outer {
        Flag(bool),
        First { value: Inner, n: u8 },
        Second { value: bool },
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Either {
        Left { n: u8 },
        Right { last: u8 },
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct WithEither {
        id: u8,
        /// No value shows this name, since the event cannot be built. Another field has it too.
        after: Option<u8>,
        #[serde(flatten)]
        either: Either,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Ends {
        start: u8,
        end: u8,
    }

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(try_from = "Ends")]
    struct Span(Ends);

    impl TryFrom<Ends> for Span {
        type Error = &'static str;

        fn try_from(ends: Ends) -> Result<Self, Self::Error> {
            if ends.start < ends.end { Ok(Self(ends)) } else { Err("it is empty") }
        }
    }

    #[event]
    struct Awkward {
        with_either: WithEither,
        spans: (Span, bool),
        outer: Outer,
        sku: Sku,
        percent: Percent,
        secret: Secret,
        panics: Option<Panics>,
        chain: Chain,
        endless: Endless,
        never: Option<Never>,
        again: Loop,
        hidden: Hidden,
        with_side: WithSide,
        pair: (Secret, u8),
        by_secret: Vec<Secret>,
        last: u8,
    }
}

mod tangled {
    use crate::support::prelude::*;

    macro_rules! each_holding_all {
        ($($name:ident)*) => {$(
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct $name {
                a: Vec<A>, b: Vec<B>, c: Vec<C>, d: Vec<D>, e: Vec<E>,
                f: Vec<F>, g: Vec<G>, h: Vec<H>, i: Vec<I>, j: Vec<J>,
            }
        )*};
    }
    each_holding_all!(A B C D E F G H I J);

    #[event]
    struct Tangled {
        first: A,
        last: u8,
    }
}

/// The expected file is read as the lock too, so this also shows that what is written reads back.
fn assert_text(module: &str, expected: &str) {
    let module = format!("{}::{module}", module_path!());
    let lock = LockFile::of(&module);
    assert!(lock.text() == expected, "the file is now:\n{}", lock.text());
    lock.check(program(&module)).unwrap();
    assert_eq!(lock.text(), expected);
}

#[test]
fn usual_types_are_traced_in_full() {
    assert_text("usual", include_str!("usual.lock"));
}

#[test]
fn awkward_types_are_opaque_and_hide_no_neighbour() {
    assert_text("awkward", include_str!("awkward.lock"));
}

#[test]
fn types_that_all_hold_each_other_are_cut_off() {
    let module = concat!(module_path!(), "::tangled");
    let lock = LockFile::of(module);
    let text = lock.text();
    assert!(text.contains("opaque beyond here") && text.len() < 1 << 20);
    assert!(text.contains("\n    last: u8\n"), "a large field hid its neighbour");
    lock.check(program(module)).unwrap();
}
