//! The order of the types of chrono, jiff, time and `rust_decimal`, each behind its feature.

#[allow(unused_imports, reason = "only the features need them")]
use super::{Ordered, SortKey, ordered};

#[cfg(feature = "chrono")]
ordered! {
    chrono::NaiveDate: |date, key| key.push(&chrono::Datelike::num_days_from_ce(date));
    chrono::NaiveTime: |time, key| key
        .push(&chrono::Timelike::num_seconds_from_midnight(time))
        .push(&chrono::Timelike::nanosecond(time));
    chrono::NaiveDateTime: |time, key| key.push(&time.date()).push(&time.time());
    chrono::TimeDelta: |span, key| key.push(&span.num_seconds()).push(&span.subsec_nanos());
}

#[cfg(feature = "chrono")]
#[diagnostic::do_not_recommend]
impl<Zone: chrono::TimeZone> Ordered for chrono::DateTime<Zone> {
    fn sort_key(&self, key: &mut SortKey) {
        key.push(&self.naive_utc());
    }
}

#[cfg(feature = "jiff")]
ordered! {
    jiff::Timestamp: |time, key| key.push(&time.as_nanosecond());
    jiff::Zoned: |time, key| key.push(&time.timestamp());
    jiff::SignedDuration: |span, key| key.push(&span.as_nanos());
    jiff::civil::Date: |date, key| key.push(&date.year()).push(&date.month()).push(&date.day());
    jiff::civil::Time: |time, key| key.push(&time.duration_since(jiff::civil::Time::MIN));
    jiff::civil::DateTime: |time, key| key.push(&time.date()).push(&time.time());
}

#[cfg(feature = "time")]
ordered! {
    time::Date: |date, key| key.push(&date.to_julian_day());
    time::Time: |time, key| key.push(&(*time - time::Time::MIDNIGHT));
    time::Duration: |span, key| key.push(&span.whole_nanoseconds());
    time::PrimitiveDateTime: |time, key| key.push(&time.date()).push(&time.time());
    time::OffsetDateTime: |time, key| key.push(&time.unix_timestamp_nanos());
    time::UtcDateTime: |time, key| key.push(&time.unix_timestamp_nanos());
}

/// A decimal is its whole part, rounded down, and then the rest in this many places.
#[cfg(feature = "rust_decimal")]
pub(crate) const DECIMAL_PLACES: u32 = 28;

#[cfg(feature = "rust_decimal")]
ordered! {
    rust_decimal::Decimal: |number, key| {
        let one = 10_i128.pow(number.scale());
        let rest = number.mantissa().rem_euclid(one).unsigned_abs();
        let places = DECIMAL_PLACES.saturating_sub(number.scale());
        key.push(&number.mantissa().div_euclid(one)).push(&(rest * 10_u128.pow(places)))
    };
}
