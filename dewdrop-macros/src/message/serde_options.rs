//! Reads `#[serde(..)]` attributes as serde does.

use ident_case::RenameRule;
use syn::{Attribute, Expr, ExprLit, Lit, Meta};

use super::{options_in, options_of};

/// Whether a name is for reading JSON or for writing it.
#[derive(Clone, Copy)]
pub enum Direction {
    Read,
    Write,
}

/// The text of `key = ".."`, or of `key(serialize = "..", deserialize = "..")` for one direction.
pub fn text(attributes: &[Attribute], key: &str, direction: Direction) -> Option<String> {
    let side = match direction {
        Direction::Read => "deserialize",
        Direction::Write => "serialize",
    };
    let options = options_of(attributes, "serde").into_iter();
    options.filter(|option| option.path().is_ident(key)).find_map(|option| match &option {
        Meta::List(_) => {
            options_in(&option).iter().find(|one| one.path().is_ident(side)).and_then(literal_text)
        }
        _ => literal_text(&option),
    })
}

fn literal_text(option: &Meta) -> Option<String> {
    let mut value = &option.require_name_value().ok()?.value;
    while let Expr::Group(group) = value {
        value = &group.expr;
    }
    match value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text.value()),
        _ => None,
    }
}

/// A field's name under the rule of a `rename_all`.
pub fn rename_field(name: &str, rule: Option<&str>) -> String {
    rename(name, rule, |rule| rule.apply_to_field(name))
}

/// A variant's name under the rule of a `rename_all`.
pub fn rename_variant(name: &str, rule: Option<&str>) -> String {
    rename(name, rule, |rule| rule.apply_to_variant(name))
}

/// `ident_case` lacks two of serde's rules.
fn rename(name: &str, rule: Option<&str>, apply: impl Fn(RenameRule) -> String) -> String {
    match rule {
        Some("UPPERCASE") => name.to_ascii_uppercase(),
        Some("SCREAMING-KEBAB-CASE") => apply(RenameRule::ScreamingSnakeCase).replace('_', "-"),
        _ => rule.and_then(|rule| rule.parse().ok()).map_or_else(|| name.to_owned(), apply),
    }
}
