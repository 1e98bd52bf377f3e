//! Runs the `#[validate]` rules through the `validator` crate, and words its results.

use std::fmt::Display;

use serde_json::Value;
use validator::{Validate, ValidationError, ValidationErrors, ValidationErrorsKind};

use super::Validator;
use super::values::{ValueProbe, join};

/// Each bound of a rule, with its words.
const BOUNDS: [(&str, &str); 5] = [
    ("min", "at least"),
    ("exclusive_min", "above"),
    ("max", "at most"),
    ("exclusive_max", "below"),
    ("equal", "exactly"),
];

/// The `#[validate]` rules that `value` breaks, by the names of their fields.
pub fn broken_rules(value: &impl Validate) -> Validator {
    match value.validate() {
        Ok(()) => Validator::new(),
        Err(errors) => collect(Validator::new(), "", &errors),
    }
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
    let mut error = ValidationError::new("range");
    let mut holds = true;
    for (name, bound) in bounds {
        let Some(bound) = bound else {
            let message = format!("cannot be checked: its type cannot hold the rule's `{name}`");
            return Err(error.with_message(message.into()));
        };
        holds &= match *name {
            "min" => value >= bound,
            "max" => value <= bound,
            "exclusive_min" => value > bound,
            _ => value < bound,
        };
        error.params.insert((*name).into(), bound.to_string().into());
    }
    if holds { Ok(()) } else { Err(error) }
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

/// A query whose own derive is that of the `validator` crate that Dewdrop uses.
pub trait HasRules<T> {
    /// The rules that it breaks.
    fn own_rules(&self, query: &T) -> Validator;
}

impl<T: Validate> HasRules<T> for &ValueProbe<T> {
    fn own_rules(&self, query: &T) -> Validator {
        broken_rules(query)
    }
}

/// A query that derives some other `Validate`.
pub trait HasNoRules<T> {
    /// No violations.
    fn own_rules(&self, _: &T) -> Validator {
        Validator::new()
    }
}

impl<T> HasNoRules<T> for ValueProbe<T> {}
