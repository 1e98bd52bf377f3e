//! Shows how what happened differs from what was expected.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Write};

use serde_json::value::RawValue;

/// A message, with each value by its path. Values stay text, so that no number is rounded.
#[derive(PartialEq)]
struct Flat<'a> {
    name: &'a str,
    values: BTreeMap<Vec<String>, &'a str>,
}

impl<'a> Flat<'a> {
    fn new((name, json): &'a (String, Vec<u8>), ignored: &[String]) -> Self {
        let mut flat = Self { name, values: BTreeMap::new() };
        flat.add(&mut Vec::new(), std::str::from_utf8(json).unwrap_or_default(), ignored);
        flat
    }

    fn add(&mut self, path: &mut Vec<String>, json: &'a str, ignored: &[String]) {
        let children: Vec<(String, &RawValue)> = match json.as_bytes().first() {
            Some(b'{') => serde_json::from_str::<BTreeMap<_, _>>(json)
                .unwrap_or_default()
                .into_iter()
                .collect(),
            Some(b'[') => (0..)
                .map(|index| format!("[{index}]"))
                .zip(serde_json::from_str::<Vec<_>>(json).unwrap_or_default())
                .collect(),
            _ => Vec::new(),
        };
        if children.is_empty() && !path.is_empty() || !json.starts_with('{') && children.is_empty()
        {
            self.values.insert(path.clone(), json);
        }
        for (key, child) in children {
            if !ignored.iter().any(|field| is_same_field(field, &key)) {
                path.push(key);
                self.add(path, child.get(), ignored);
                path.pop();
            }
        }
    }

    fn summary(&self) -> String {
        let fields: Vec<_> =
            self.values.iter().map(|(path, value)| format!("{}: {value}", label(path))).collect();
        format!("{} {{ {} }}", self.name, fields.join(", "))
    }
}

/// Matches a Rust field's name with its stored one, in whichever case that is.
fn is_same_field(field: &str, key: &str) -> bool {
    let letters = |name: &str| {
        name.chars()
            .filter(|c| !matches!(c, '_' | '-'))
            .flat_map(char::to_lowercase)
            .collect::<String>()
    };
    letters(field) == letters(key)
}

/// A path, with its first name as Rust spells it.
fn label(path: &[String]) -> String {
    let Some((first, rest)) = path.split_first() else { return "value".to_owned() };
    let mut label = String::new();
    for c in first.chars() {
        label.extend(
            (c.is_uppercase() && !label.is_empty())
                .then_some('_')
                .into_iter()
                .chain(c.to_lowercase()),
        );
    }
    for part in rest {
        label.extend([if part.starts_with('[') { "" } else { "." }, part]);
    }
    label
}

/// One line for each message, and one for each field that differs; `None` if the lists are equal.
pub(crate) fn lists(
    expected: &[(String, Vec<u8>)],
    actual: &[(String, Vec<u8>)],
    ignored: &[String],
) -> Option<String> {
    let expected: Vec<_> = expected.iter().map(|message| Flat::new(message, ignored)).collect();
    let actual: Vec<_> = actual.iter().map(|message| Flat::new(message, ignored)).collect();
    if expected == actual {
        return None;
    }
    let mut partners = vec![None; expected.len()];
    let mut unpaired: Vec<usize> = (0..actual.len()).collect();
    let likenesses: [fn(&Flat<'_>, &Flat<'_>) -> bool; 2] =
        [|a, b| a == b, |a, b| a.name == b.name];
    for is_alike in likenesses {
        for (wanted, partner) in
            expected.iter().zip(&mut partners).filter(|(_, partner)| partner.is_none())
        {
            *partner = unpaired
                .iter()
                .position(|&index| is_alike(wanted, &actual[index]))
                .map(|at| unpaired.remove(at));
        }
    }
    let mut report = String::new();
    let mut furthest = 0;
    for (place, (wanted, partner)) in expected.iter().zip(partners).enumerate() {
        let Some(index) = partner else {
            let _ = writeln!(report, "  missing     {}", wanted.summary());
            continue;
        };
        let found = &actual[index];
        let name = wanted.name;
        let _ = if index < furthest {
            writeln!(
                report,
                "  misordered  {name}: expected as number {}, came as number {}",
                place + 1,
                index + 1
            )
        } else {
            writeln!(
                report,
                "  {}  {name}",
                if wanted == found { "ok        " } else { "different " }
            )
        };
        furthest = furthest.max(index);
        for path in wanted.values.keys().chain(found.values.keys()).collect::<BTreeSet<_>>() {
            let [wanted, found] =
                [wanted, found].map(|flat| flat.values.get(path).copied().unwrap_or("nothing"));
            if wanted != found {
                let _ = writeln!(
                    report,
                    "                {}: expected {wanted}, got {found}",
                    label(path)
                );
            }
        }
    }
    for index in unpaired {
        let _ = writeln!(report, "  extra       {}", actual[index].summary());
    }
    Some(report)
}

/// Both values, field by field where they have the same shape.
pub(crate) fn values(expected: &dyn Debug, actual: &dyn Debug) -> String {
    let expected = format!("{expected:#?}");
    let actual = format!("{actual:#?}");
    if expected.lines().count() != actual.lines().count() || !expected.contains('\n') {
        return format!("expected: {expected}\n     got: {actual}");
    }
    let lines = expected.lines().zip(actual.lines());
    lines
        .map(|(wanted, found)| {
            if wanted == found {
                format!("          {wanted}\n")
            } else {
                format!("expected: {wanted}\n     got: {found}\n")
            }
        })
        .collect()
}
