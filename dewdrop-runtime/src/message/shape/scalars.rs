//! Traces booleans, numbers and strings, by which samples a type accepts.

use std::collections::BTreeSet;

use super::model::{Float, Shape};
use super::place::Place;
use super::refusal::Refusal;
use super::sample::Sample;
use super::tracer::Traced;

/// The strings that tell types apart, each with its name in the lock file. A change to them changes
/// what existing files mean, and so needs a new format.
pub const TEXT_SAMPLES: &[(&str, &str)] = &[
    ("word", "abc"),
    ("capitals", "ABC"),
    ("letter", "a"),
    ("sentence", "Some text, in a café!"),
    ("long", "abcdefghijklmnopqrstuvwxyz"),
    ("empty", ""),
    ("digits", "12"),
    ("negative", "-12"),
    ("fraction", "12.5"),
    ("uuid", "67e55044-10b1-426f-9247-bb680e5fe0c8"),
    ("datetime", "2020-01-02T03:04:05Z"),
    ("local-datetime", "2020-01-02T03:04:05"),
    ("date", "2020-01-02"),
    ("time", "03:04:05"),
    ("email", "ada@example.org"),
    ("url", "https://example.org/a"),
    ("ipv4", "192.0.2.1"),
    ("ipv6", "2001:db8::1"),
];
/// The sample `long` is repeated this often, to pass the usual limits on a length.
const LONG_REPEATS: usize = 400;

/// More strings, which only serve to find a value for an opaque type.
const GUESSES: &[&str] = &[
    "A-1",
    "AB-12",
    "ABC-123",
    "ABC-1234",
    "ABC123",
    "abc-123",
    "abc_123",
    "a/b",
    "a:b",
    "a.b",
    "example.org",
    "@ada",
    "/a",
    "#aabbcc",
    "+14155550123",
    "1.2.3",
    "1s",
    "PT1S",
    "12.50 EUR",
    "EUR 12.50",
    "EUR",
    "USD",
    "US",
    "en",
    "en-US",
    "UTC",
    "Mon",
    "January",
    "03:04",
    "2020-01",
    "2020-01-02 03:04:05",
    "02/01/2020",
    "Thu, 02 Jan 2020 03:04:05 +0000",
    "2020-01-02 03:04:05.0 +00:00:00",
    "2020-01-02T03:04:05+00:00[UTC]",
    "192.0.2.1:80",
    "192.0.2.0/24",
    "YWJj",
    "DE89370400440532013000",
    "4111111111111111",
    "9780306406157",
    "01ARZ3NDEKTSV4RRFFQ69G5FAV",
];

/// Small numbers come first, since the first that is accepted serves as the example.
const INTEGERS: [i128; 10] = [1, 0, -1, 10, 50, 100, 500, 2_000, 10_000, 1_600_000_000];

/// The kinds of scalar that the type at `place` reads.
pub(super) fn trace(place: &Place, expected: &str) -> Vec<Traced> {
    let boolean =
        place.accepts(&Sample::Bool).then(|| Traced::new(Shape::Bool, Some(Sample::Bool)));
    let float = float(place, expected);
    let takes_every_number =
        float.as_ref().is_some_and(|float| float.shape != Shape::Float(Float::Limited));
    let integer = if takes_every_number { None } else { integer(place) };
    [boolean, integer, float, text(place)].into_iter().flatten().collect()
}

/// A sample that an earlier variant of an untagged enum takes is read too, by that variant.
fn is_read(place: &Place, sample: Sample) -> bool {
    matches!(place.ask(sample), Ok(()) | Err(Refusal::Taken))
}

fn float(place: &Place, expected: &str) -> Option<Traced> {
    let samples = [0.5, 1.5, -0.5, 100.5].map(Sample::Float);
    let example = samples.into_iter().find(|sample| place.accepts(sample))?;
    let is_unlimited = [1e300, -1e300].into_iter().all(|far| is_read(place, Sample::Float(far)));
    let float = match expected {
        _ if !is_unlimited => Float::Limited,
        "f32" => Float::Single,
        _ => Float::Double,
    };
    Some(Traced::new(Shape::Float(float), Some(example)))
}

fn integer(place: &Place) -> Option<Traced> {
    let wide = [u64::MAX.into(), i64::MAX.into(), i64::MIN.into()];
    let mut samples = INTEGERS.into_iter().chain(wide);
    let example = samples.find(|&number| place.accepts(&Sample::Integer(number)))?;
    let reads = |number| is_read(place, Sample::Integer(number));
    let shape = Shape::Integer(last_read(example, -1, reads), last_read(example, 1, reads));
    Some(Traced::new(shape, Some(Sample::Integer(example))))
}

/// The last number that is read on the way from `start` in `direction`. The limits of Rust's
/// integers are tried first, so that a gap such as `NonZeroI32`'s does not end the search.
fn last_read(start: i128, direction: i128, reads: impl Fn(i128) -> bool) -> i128 {
    let (end, bits): (_, &[u32]) = match direction {
        1 => (i128::MAX, &[64, 63, 32, 31, 16, 15, 8, 7]),
        _ => (i128::MIN, &[63, 31, 15, 7, 0]),
    };
    if reads(end) {
        return end;
    }
    let limit = |&bits: &u32| match (direction, bits) {
        (1, _) => (1 << bits) - 1,
        (_, 0) => 0,
        _ => -(1 << bits),
    };
    let mut limits = bits.iter().map(limit).filter(|limit| (limit - start) * direction > 0);
    let mut read = limits.find(|&limit| reads(limit)).unwrap_or(start);
    let mut refused = if reads(read + direction) { end } else { read + direction };
    while read.abs_diff(refused) > 1 {
        let middle = read.midpoint(refused);
        *(if reads(middle) { &mut read } else { &mut refused }) = middle;
    }
    read
}

fn text(place: &Place) -> Option<Traced> {
    let (mut accepted, mut example) = (BTreeSet::new(), None);
    for &(name, text) in TEXT_SAMPLES {
        let sample = Sample::Text(text.repeat(if name == "long" { LONG_REPEATS } else { 1 }));
        match place.ask(sample.clone()) {
            Ok(()) => drop(example.get_or_insert(sample)),
            Err(Refusal::Taken) => {}
            Err(_) => continue,
        }
        accepted.insert(name);
    }
    example.is_some().then(|| Traced::new(Shape::Text(accepted), example))
}

/// Looks harder for a string that an opaque type accepts, so that what holds the type can be built.
/// Its error often quotes a prefix or a whole value.
pub(super) fn guess(place: &Place, refusal: &str) -> Option<Sample> {
    let is_in_word = |letter: char| letter.is_alphanumeric() || "-_:#/+@".contains(letter);
    let words = refusal.split(|letter| !is_in_word(letter)).filter(|word| !word.is_empty());
    let endings = ["", "1", "-1", "_1", "abc", "001", "0001", "00001", "000001", "00000001"];
    let quoted = words.take(40).flat_map(|word| endings.map(|ending| format!("{word}{ending}")));
    let runs = (1..=64).flat_map(|length| ["1", "A", "a"].map(|letter| letter.repeat(length)));
    let guesses = GUESSES.iter().map(|&guess| guess.to_owned()).chain(runs).chain(quoted);
    guesses.map(Sample::Text).find(|sample| place.accepts(sample))
}
