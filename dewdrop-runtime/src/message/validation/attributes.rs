//! Runs the `#[validate]` rules through the `validator` crate, and words its results.

use std::fmt::Display;

use serde_json::Value;
use validator::{Validate, ValidationError, ValidationErrors, ValidationErrorsKind};

use super::values::{ValueProbe, join};
use super::{Validator, Violation};

/// Each bound of a rule, with its words.
const BOUNDS: [(&str, &str); 5] = [
    ("min", "at least"),
    ("exclusive_min", "above"),
    ("max", "at most"),
    ("exclusive_max", "below"),
    ("equal", "exactly"),
];

/// The context of a value object's derived rules, which take none.
pub struct NoContext;

/// The violations in an outcome, by the names of their fields.
pub fn broken_rules(outcome: Result<(), ValidationErrors>) -> Validator {
    outcome.err().map(|errors| collect(Validator::new(), "", &errors)).unwrap_or_default()
}

/// Adds the violations of the values inside a value object to the outcome of its `own` rules.
pub fn with_inner(
    own: Result<(), ValidationErrors>,
    inner: Validator,
) -> Result<(), ValidationErrors> {
    let mut errors = own.err().unwrap_or_default();
    for Violation { field, message } in inner.0 {
        let entry = errors.0.entry(field.into()).or_insert(ValidationErrorsKind::Field(Vec::new()));
        if let ValidationErrorsKind::Field(others) = entry {
            others.push(ValidationError::new("nested").with_message(message.into()));
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(errors) }
}

/// Validates the copy of a variant or a tuple struct. `paths` has each of the copy's fields, with its
/// path in the original.
pub fn validate_as(
    copy: &impl Validate,
    paths: &[(&str, &'static str)],
) -> Result<(), ValidationErrors> {
    copy.validate().map_err(|ValidationErrors(mut errors)| {
        let moved =
            |&(name, path): &(&str, &'static str)| Some((path.into(), errors.remove(name)?));
        ValidationErrors(paths.iter().filter_map(moved).collect())
    })
}

/// The rule `range`, for a decimal. A bound is `None` if the type cannot hold its literal.
pub fn check_range<T: PartialOrd + Display>(
    value: &T,
    bounds: &[(&'static str, Option<T>)],
) -> Result<(), ValidationError> {
    let mut holds = true;
    for (name, bound) in bounds {
        let Some(bound) = bound else {
            let message = format!("cannot be checked: its type cannot hold the rule's `{name}`");
            return Err(ValidationError::new("range").with_message(message.into()));
        };
        holds &= match *name {
            "min" => value >= bound,
            "max" => value <= bound,
            "exclusive_min" => value > bound,
            _ => value < bound,
        };
    }
    if holds {
        return Ok(());
    }
    let param = |(name, bound): &(&'static str, Option<T>)| {
        Some(((*name).into(), bound.as_ref()?.to_string().into()))
    };
    let params = bounds.iter().filter_map(param).collect();
    Err(ValidationError { params, ..ValidationError::new("range") })
}

fn collect(mut found: Validator, parent: &str, errors: &ValidationErrors) -> Validator {
    let mut fields: Vec<_> = errors.errors().iter().collect();
    fields.sort_unstable_by_key(|(name, _)| *name);
    for (name, kind) in fields {
        let path = join(parent, name.trim_start_matches("r#"));
        found = match kind {
            ValidationErrorsKind::Field(errors) => {
                errors.iter().fold(found, |found, error| found.rule(&path, false, describe(error)))
            }
            ValidationErrorsKind::Struct(errors) => collect(found, &path, errors),
            ValidationErrorsKind::List(items) => {
                items.iter().fold(found, |found, (index, errors)| {
                    collect(found, &format!("{path}[{index}]"), errors)
                })
            }
        };
    }
    found
}

fn describe(error: &ValidationError) -> String {
    if let Some(message) = &error.message {
        return message.to_string();
    }
    // Only the rule's bounds are shown: its other parameters hold input, which may be a secret.
    let describe = |&(bound, words)| match error.params.get(bound)? {
        Value::String(decimal) => Some(format!("{words} {decimal}")),
        number => Some(format!("{words} {number}")),
    };
    let bounds: Vec<_> = BOUNDS.iter().filter_map(describe).collect();
    match &*error.code {
        "range" if !bounds.is_empty() => format!("must be {}", bounds.join(" and ")),
        "length" if !bounds.is_empty() => format!("must have a length of {}", bounds.join(" and ")),
        "email" => "must be an e-mail address".to_owned(),
        "url" => "must be a URL".to_owned(),
        "required" => "is required".to_owned(),
        code => format!("breaks the `{code}` rule"),
    }
}

/// A query that has `Validate`, from a derive that its macro cannot see.
pub trait HasValidate {
    /// Always `true`.
    fn has_validate(&self) -> bool {
        true
    }
}

impl<T: Validate> HasValidate for &ValueProbe<T> {}

/// Every other query.
pub trait LacksValidate {
    /// Always `false`.
    fn has_validate(&self) -> bool {
        false
    }
}

impl<T> LacksValidate for ValueProbe<T> {}
