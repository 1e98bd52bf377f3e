//! The order of other crates' types and of a user's own, and sums at the ends of their types.

use std::fmt::Debug;

use dewdrop::prelude::*;
use dewdrop::{ErrorKind, Ordered, SortKey, Table};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use crate::support::{assert_mentions, scan};

/// A view whose rows have one optional value, and `sorted`, which asks it for the rows' order.
macro_rules! view_of {
    ($module:ident, $value:ty $(, $sum:ident)?) => {
        mod $module {
            use super::*;

            log!();

            #[creation_event]
            struct Set {
                id: usize,
                value: $value,
            }

            #[dewdrop_cache(stored)]
            #[derive(Default)]
            struct Row {
                #[primary_cache_key]
                id: usize,
                #[index]
                value: Option<$value>,
            }

            #[dewdrop_cache]
            impl Row {
                #[event_handler]
                fn set(&mut self, event: &Set) {
                    self.value = Some(event.value.to_owned());
                }
            }

            pub struct InOrder;
            $(pub struct $sum;)?

            #[read_model]
            #[stream(Set)]
            #[derive(Default)]
            struct Rows {
                #[dewdrop_cache]
                rows: Table<usize, Row>,
            }

            #[read_model]
            impl Rows {
                #[query_handler]
                async fn in_order(&self, _: &InOrder) -> Vec<$value> {
                    let page = self.rows.find().order_by(Row::VALUE).await;
                    page.items.into_iter().filter_map(|row| row.value).collect()
                }

                $(#[query_handler]
                async fn sum(&self, _: &$sum) -> Option<$value> {
                    self.rows.find().sum(Row::VALUE).await
                })?
            }

            /// An application whose rows have these values.
            pub async fn with(values: &[$value]) -> Dewdrop {
                let app = scan(&module_path!()["suite::".len()..]).start().await.unwrap();
                let events = values.iter().cloned().enumerate().map(|(id, value)| Set { id, value });
                store(&app, Events::from_iter(events)).await;
                app
            }
        }
    };
}

macro_rules! orders_as_rust_does {
    ($($module:ident: $value:ty = $values:expr;)*) => {
        $(view_of!($module, $value);)*

        #[tokio::test]
        async fn each_type_orders_as_rust_does() {
            $(
                let values: Vec<$value> = $values.into();
                let found = $module::with(&values).await.execute_query($module::InOrder).await;
                assert_sorted(values, &found.unwrap());
            )*
        }
    };
}

#[track_caller]
fn assert_sorted<T: Ord + Debug>(mut values: Vec<T>, found: &[T]) {
    assert!(!values.is_sorted(), "these are in order already: {values:?}");
    values.sort();
    assert_eq!(found, values);
}

fn parsed<T: std::str::FromStr<Err: Debug>, const N: usize>(texts: [&str; N]) -> [T; N] {
    texts.map(|text| text.parse().unwrap())
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Release(String, u32);

impl Ordered for Release {
    fn sort_key(&self, key: &mut SortKey) {
        key.push(&self.0).push(&self.1);
    }
}

const TIMES: [&str; 4] = [
    "2024-01-01T00:00:00.5",
    "1969-12-31T23:59:59.9",
    "2024-01-01T00:00:00",
    "0001-02-03T04:05:06",
];
const INSTANTS: [&str; 3] =
    ["2024-01-01T00:00:00Z", "2024-01-01T05:00:00+09:00", "1969-12-31T23:59:59.999999999Z"];

orders_as_rust_does! {
    own: Release = [("b", 1), ("a", 300), ("ab", 0), ("a", 2)].map(|(name, number)| Release(name.into(), number));
    letters: char = ['\u{10ffff}', 'a', '\0', 'é'];
    spans: std::time::Duration = [std::time::Duration::MAX, std::time::Duration::ZERO, std::time::Duration::new(1, 1)];
    decimals: Decimal = [Decimal::MAX, Decimal::MIN, Decimal::new(-1, 28), Decimal::ZERO, Decimal::new(150, 2), Decimal::new(-15, 1), Decimal::new(-2, 0), Decimal::new(1, 28), Decimal::new(14, 1)];
    chrono_instants: chrono::DateTime<chrono::FixedOffset> = parsed(INSTANTS);
    chrono_times: chrono::NaiveDateTime = [&[chrono::NaiveDateTime::MAX, chrono::NaiveDateTime::MIN], &parsed(TIMES)[..]].concat();
    chrono_spans: chrono::TimeDelta = [1, -1_500_000_000, -1, -1_000_000_000, 0].map(chrono::TimeDelta::nanoseconds);
    jiff_instants: jiff::Timestamp = [&[jiff::Timestamp::MAX, jiff::Timestamp::MIN], &parsed(INSTANTS)[..]].concat();
    jiff_times: jiff::civil::DateTime = [&[jiff::civil::DateTime::MAX, jiff::civil::DateTime::MIN], &parsed(TIMES)[..]].concat();
    time_instants: time::OffsetDateTime = [(1, 0), (-1, 5), (0, -5)].map(|(nanoseconds, hours)| {
        let instant = time::OffsetDateTime::from_unix_timestamp_nanos(nanoseconds).unwrap();
        instant.to_offset(time::UtcOffset::from_hms(hours, 0, 0).unwrap())
    });
    time_times: time::PrimitiveDateTime = [time::PrimitiveDateTime::MAX, time::Date::MAX.midnight(), time::PrimitiveDateTime::MIN];
}

view_of!(signed, i128, Sum);
view_of!(unsigned, u64, Sum);
view_of!(money, Decimal, Sum);

#[tokio::test]
async fn a_sum_is_exact_or_an_error() {
    let signed =
        async |values: &[i128]| signed::with(values).await.execute_query(signed::Sum).await;
    // Only the result has to fit.
    assert_eq!(signed(&[i128::MAX, i128::MAX, i128::MIN, -7]).await.unwrap(), Some(i128::MAX - 8));
    assert_eq!(signed(&[i128::MIN + 1, -1]).await.unwrap(), Some(i128::MIN));
    for values in [[i128::MAX, 1], [i128::MIN, -1]] {
        let error = signed(&values).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Encoding);
        assert_mentions(error, &["`value`", "`Rows.rows`", "overflows", "i128"]);
    }
    let unsigned =
        async |values: &[u64]| unsigned::with(values).await.execute_query(unsigned::Sum).await;
    assert_eq!(unsigned(&[u64::MAX - 1, 1]).await.unwrap(), Some(u64::MAX));
    assert_mentions(unsigned(&[u64::MAX, 1]).await.unwrap_err(), &["overflows"]);

    let money =
        async |values: &[Decimal]| money::with(values).await.execute_query(money::Sum).await;
    assert_eq!(money(&parsed(["0.1", "0.2", "-1.05", "0.9"])).await.unwrap(), "0.15".parse().ok());
    assert_eq!(money(&parsed(["-0.5", "-0.75"])).await.unwrap(), "-1.25".parse().ok());
    assert_eq!(
        money(&[Decimal::MAX, Decimal::MAX, Decimal::MIN]).await.unwrap(),
        Some(Decimal::MAX)
    );
    // `Decimal`'s own addition would round this.
    assert_mentions(
        money(&[Decimal::new(1, 28), Decimal::ONE_HUNDRED]).await.unwrap_err(),
        &["overflows"],
    );
}

mod ids {
    use super::*;

    #[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
    struct Number(i32);

    log!();

    #[creation_event]
    struct Made {
        id: Number,
    }

    #[dewdrop_cache(stored)]
    #[derive(Default)]
    struct Row {
        #[primary_cache_key]
        id: Number,
    }

    #[dewdrop_cache]
    impl Row {
        #[event_handler]
        fn made(&mut self, _: &Made) {}
    }

    struct All;

    #[read_model]
    #[stream(Made)]
    #[derive(Default)]
    struct Rows(#[dewdrop_cache] Table<Number, Row>);

    #[read_model]
    impl Rows {
        #[query_handler]
        async fn all(&self, _: &All) -> Vec<i32> {
            self.0.find().await.map(|row| row.id.0).items
        }
    }

    #[tokio::test]
    async fn an_id_type_with_no_order_pages_as_the_number_in_it() {
        let app = scan("view::other_types::ids").start().await.unwrap();
        store(&app, [10, 9, -1, 100].map(|id| Made { id: Number(id) })).await;
        assert_eq!(app.execute_query(All).await.unwrap(), [-1, 9, 10, 100]);
    }
}
