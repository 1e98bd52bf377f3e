//! Words why a value does not decode, without the value, which may be personal.

use super::round_trip::looks_like_code;

/// The beginnings of the errors, serde's and ours, that quote no stored value.
const HARMLESS: &[&str] = &[
    "missing field `",
    "duplicate field `",
    "invalid length ",
    "data did not match any variant of untagged enum ",
    "EOF while parsing ",
    "number out of range",
    "recursion limit exceeded",
    "it is at version ",
    "its content type is ",
    "a personal value ",
];

/// Keeps only the forms of `cause` that are known to be harmless, since a type's own code, an
/// upcaster or a panic may quote anything. The place in the text goes too, so that causes group.
pub(crate) fn without_values(cause: &str) -> String {
    if let Some((upcaster, rest)) = cause.split_once("` failed: ")
        && upcaster.starts_with("the upcaster `")
    {
        return format!("{upcaster}` failed: {}", without_values(rest));
    }
    let cause = cause.rsplit_once(" at line ").map_or(cause, |(before, _)| before);
    if HARMLESS.iter().any(|start| cause.starts_with(start)) {
        return cause.to_owned();
    }
    let shown = cause.rsplit_once(", expected ").and_then(|(found, expected)| {
        let kind = ["invalid type", "invalid value", "unknown field", "unknown variant"]
            .into_iter()
            .find(|kind| found.starts_with(kind))?;
        let name = found[kind.len()..].strip_prefix(" `").and_then(|rest| rest.strip_suffix('`'));
        Some(match name.filter(|name| looks_like_code(name)) {
            Some(name) => format!("{kind} `{name}`, expected {expected}"),
            None => format!("{kind}, expected {expected}"),
        })
    });
    shown.unwrap_or_else(|| {
        "it is damaged, or its type's own code refuses it (the error is left out, since it may quote \
         the value)"
            .to_owned()
    })
}
