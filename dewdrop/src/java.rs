//! Serde adapters for values as Java Dewdrop writes them. Use them with `#[serde(with = "..")]`.
//!
//! Both keep every digit, which an `f64` would not. They work on fields of JSON events, and not
//! under `#[serde(flatten)]` or in untagged enums.

/// A `BigDecimal`: a bare JSON number of any length.
///
/// The field may have any type with `Display` and `FromStr`, such as `rust_decimal::Decimal`.
pub mod decimal {
    use std::fmt::Display;
    use std::str::FromStr;

    use crate::serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
    use crate::serde_json::value::RawValue;

    /// Writes the value's text as a number.
    ///
    /// # Errors
    /// If that text is no JSON number.
    pub fn serialize<S: Serializer>(
        value: &impl Display,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let number = RawValue::from_string(value.to_string()).ok().filter(|json| is_number(json));
        number.ok_or_else(|| ser::Error::custom("expected a decimal number"))?.serialize(serializer)
    }

    /// Parses a number's text.
    ///
    /// # Errors
    /// If the value is no number, or does not fit the field's type.
    pub fn deserialize<'de, T: FromStr<Err: Display>, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        let json = Box::<RawValue>::deserialize(deserializer)?;
        if !is_number(&json) {
            return Err(de::Error::custom("expected a decimal number"));
        }
        json.get().parse().map_err(de::Error::custom)
    }

    fn is_number(json: &RawValue) -> bool {
        json.get().starts_with(|c: char| c == '-' || c.is_ascii_digit())
    }
}

/// An `Instant`: decimal seconds since 1970, for a `SystemTime` field.
pub mod instant {
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    use crate::serde::{Deserializer, Serializer, de};

    /// Writes the time with nine decimals.
    ///
    /// # Errors
    /// If the serializer fails.
    pub fn serialize<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
        let (sign, span) = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| ("-", before.duration()), |after| ("", after));
        super::decimal::serialize(
            &format!("{sign}{}.{:09}", span.as_secs(), span.subsec_nanos()),
            serializer,
        )
    }

    /// Reads the time, to the nanosecond.
    ///
    /// # Errors
    /// If the value is no number, or out of range.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SystemTime, D::Error> {
        let text: String = super::decimal::deserialize(deserializer)?;
        parse(&text).ok_or_else(|| de::Error::custom("the instant is out of range"))
    }

    fn parse(number: &str) -> Option<SystemTime> {
        const NANOS: u128 = 1_000_000_000;
        let (digits, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let digits: i128 = [whole, fraction].concat().parse().ok()?;
        let shift =
            i64::from(exponent.parse::<i32>().ok()?) + 9 - i64::try_from(fraction.len()).ok()?;
        let scale = 10_u128.checked_pow(shift.unsigned_abs().try_into().ok()?)?;
        let nanos = if shift < 0 {
            digits.unsigned_abs() / scale
        } else {
            digits.unsigned_abs().checked_mul(scale)?
        };
        let span =
            Duration::new((nanos / NANOS).try_into().ok()?, (nanos % NANOS).try_into().ok()?);
        if digits < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
    }
}
