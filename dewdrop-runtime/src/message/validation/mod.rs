//! Validation that reports every violation together.

#[cfg(feature = "validation")]
pub(crate) mod attributes;
pub(crate) mod values;

use std::fmt;

use crate::error::{Error, ErrorKind};

/// One broken rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    field: String,
    message: String,
}

impl Violation {
    /// The field's Rust name, as a path such as `lines[0].amount` if it is nested.
    #[must_use]
    pub fn field(&self) -> &str {
        &self.field
    }

    /// What is wrong with it.
    #[must_use]
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// Every rule that a command or a query breaks. It is never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ValidationErrors(Vec<Violation>);

impl ValidationErrors {
    /// The violations: those of attributes in field order, then those of rules in code.
    pub fn iter(&self) -> std::slice::Iter<'_, Violation> {
        self.0.iter()
    }

    /// How many violations there are.
    #[must_use]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Always `false`.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn single(field: &str, message: String) -> Self {
        Self(vec![Violation { field: field.to_owned(), message }])
    }
}

impl<'a> IntoIterator for &'a ValidationErrors {
    type Item = &'a Violation;
    type IntoIter = std::slice::Iter<'a, Violation>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl fmt::Display for ValidationErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, violation) in self.iter().enumerate() {
            let separator = if index == 0 { "" } else { "; " };
            write!(f, "{separator}{}: {}", violation.field, violation.message)?;
        }
        Ok(())
    }
}

impl std::error::Error for ValidationErrors {}

impl From<ValidationErrors> for Error {
    fn from(errors: ValidationErrors) -> Self {
        Self::with_source(ErrorKind::Invalid, errors)
    }
}

/// A message with `#[validate]` rules, or with none.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a command",
    label = "put `#[command]` on its struct"
)]
pub trait Rules {
    /// The rules that it breaks.
    fn broken_rules(&self) -> Validator;
}

/// As [`Rules`], for a `#[query]`. One struct may be both a command and a query.
pub trait QueryRules {
    /// The rules that it breaks.
    fn broken_rules(&self) -> Validator;
}

/// Collects violations from rules written in code.
#[derive(Clone, Debug, Default)]
#[must_use = "call `.validate()?` to act on the rules"]
pub struct Validator(Vec<Violation>);

impl Validator {
    /// Starts with no violations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts with the violations of a command's `#[validate]` rules.
    /// Mark the command `#[command(validate = manual)]`, or those never reach the handler.
    pub fn of(command: &impl Rules) -> Self {
        command.broken_rules()
    }

    /// Records `message` against `field` unless `holds`.
    pub fn rule(
        mut self,
        field: impl Into<String>,
        holds: bool,
        message: impl Into<String>,
    ) -> Self {
        if !holds {
            self.0.push(Violation { field: field.into(), message: message.into() });
        }
        self
    }

    /// Records the error in `result`, if any, against `field`.
    pub fn check<T, E: fmt::Display>(self, field: impl Into<String>, result: Result<T, E>) -> Self {
        match result {
            Ok(_) => self,
            Err(error) => self.rule(field, false, error.to_string()),
        }
    }

    /// Ends the collection.
    ///
    /// # Errors
    /// With every violation, if there is any.
    pub fn validate(self) -> Result<(), ValidationErrors> {
        if self.0.is_empty() { Ok(()) } else { Err(ValidationErrors(self.0)) }
    }
}

/// Finds violations that a handler returned, as they are or through `?` into a general error.
pub(crate) fn errors_in(error: &dyn std::any::Any) -> Option<&ValidationErrors> {
    error.downcast_ref().or_else(|| error.downcast_ref::<crate::Error>()?.downcast_ref()).or_else(
        || error.downcast_ref::<Box<dyn std::error::Error + Send + Sync>>()?.downcast_ref(),
    )
}
