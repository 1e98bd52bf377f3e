//! The ways in which a stored value may not survive, and what to tell the user of each.

/// One part of a stored value that the new shape does not read as it was written.
pub(super) struct Problem {
    /// The fields and variants that lead to the part.
    pub path: Vec<String>,
    /// The innermost struct or enum of the new program that holds the part, if its name is known.
    pub holder: Option<String>,
    pub kind: Kind,
}

pub(super) enum Kind {
    /// Nothing reads the field. It may have become one of `added`, the struct's new fields.
    FieldDropped {
        added: Vec<String>,
    },
    /// Nothing reads the field, and its struct refuses unknown ones.
    FieldRefused,
    AliasRemoved(String),
    /// This other stored field now leads to the same field.
    FieldsMerged(String),
    FieldAdded,
    FieldNowRequired,
    DefaultOpaque,
    OtherFieldsDropped,
    OtherFieldsOpaque,
    VariantRemoved,
    OtherVariantRemoved,
    NullRefused,
    NowSet,
    NoLongerPersonal,
    Changed {
        from: String,
        to: String,
    },
    OpaqueChanged {
        from: String,
        to: String,
    },
    TooComplex,
}

impl Problem {
    pub(super) fn path_text(&self) -> String {
        self.path.join(".").replace(".[]", "[]")
    }

    /// Whether the value still decodes, and only loses something.
    pub(super) fn is_silent(&self) -> bool {
        matches!(self.kind, Kind::FieldDropped { .. } | Kind::OtherFieldsDropped | Kind::NowSet)
    }

    /// What is wrong, and then the remedy within the type.
    pub(super) fn explain(&self) -> (String, String) {
        let name = self.path.last().map_or("", String::as_str);
        let place = self.place();
        let keep = || "Keep the old type".to_owned();
        let add_default = || "Make it an `Option`, or give it `#[serde(default)]`".to_owned();
        let add_alias = |name: &str| format!("`#[serde(alias = {name:?})]`");
        let (what, remedy) = match &self.kind {
            Kind::FieldDropped { added } => (
                "is no longer read, so its stored values would be dropped silently".to_owned(),
                match &added[..] {
                    [] => format!("Keep the field, or if it was renamed add {}", add_alias(name)),
                    _ => format!(
                        "If it was renamed to `{}`, give that field {}; otherwise keep the field",
                        added.join("` or `"),
                        add_alias(name)
                    ),
                },
            ),
            Kind::FieldRefused => (
                "is no longer read, and `deny_unknown_fields` refuses values that have it".into(),
                format!("Keep the field, or if it was renamed add {}", add_alias(name)),
            ),
            Kind::AliasRemoved(alias) => (
                format!("is no longer read as `{alias}`, the name that older values have"),
                format!("Keep {}", add_alias(alias)),
            ),
            Kind::FieldsMerged(other) => (
                format!("is now the same field as `{other}`, and stored values have both"),
                "Remove the alias that joins them".to_owned(),
            ),
            Kind::FieldAdded => {
                ("is new and required, and stored values lack it".into(), add_default())
            }
            Kind::FieldNowRequired => {
                ("is now required, and stored values may lack it".to_owned(), add_default())
            }
            Kind::DefaultOpaque => (
                "is new, and whether it has a default is hidden by an opaque field before it or \
                 by a flattened `Option`"
                    .to_owned(),
                "Make it an `Option`, or give it `#[serde(default)]` and declare it before the \
                 opaque field"
                    .to_owned(),
            ),
            Kind::OtherFieldsDropped => (
                "no longer keeps the entries of its map, so they would be dropped".to_owned(),
                "Keep the map".to_owned(),
            ),
            Kind::OtherFieldsOpaque => (
                "has gained or lost opaque fields, so nothing shows that stored values still read"
                    .to_owned(),
                keep(),
            ),
            Kind::VariantRemoved => (
                "is a variant that is gone, and stored values may have it".to_owned(),
                format!("Keep the variant, or if it was renamed add {}", add_alias(name)),
            ),
            Kind::OtherVariantRemoved => (
                "has lost its `#[serde(other)]` variant, which stored values may have".to_owned(),
                "Keep the variant".to_owned(),
            ),
            Kind::NullRefused => (
                "no longer reads `null`, which stored values may have".to_owned(),
                "Keep it an `Option`".to_owned(),
            ),
            Kind::NowSet => (
                "was a list and is now a set, which would drop repeated items silently".to_owned(),
                keep(),
            ),
            Kind::NoLongerPersonal => (
                "is stored sealed, and only a `Personal` opens it".to_owned(),
                "Keep it a `Personal`".to_owned(),
            ),
            Kind::Changed { from, to } => (
                format!("was `{from}` and is now `{to}`, which does not read every stored value"),
                keep(),
            ),
            Kind::OpaqueChanged { from, to } => (
                format!("was `{from}` and is now `{to}`, so stored values may no longer read"),
                keep(),
            ),
            Kind::TooComplex => ("has changed in ways too complex to compare".to_owned(), keep()),
        };
        (format!("{place} {what}"), remedy)
    }

    /// The path, with what helps to find it in the source.
    fn place(&self) -> String {
        let Some(name) = self.path.iter().rfind(|step| *step != "[]") else {
            return "its value".to_owned();
        };
        let mut in_rust = String::new();
        for letter in name.chars() {
            in_rust.extend(letter.is_uppercase().then_some('_'));
            in_rust.extend(letter.to_lowercase());
        }
        let is_camel_case = name.starts_with(char::is_lowercase) && in_rust != *name;
        let hint = match (is_camel_case, self.holder.as_ref().filter(|_| self.path.len() > 1)) {
            (true, Some(holder)) => format!(" (`{in_rust}` in `{holder}`)"),
            (true, None) => format!(" (`{in_rust}`)"),
            (false, Some(holder)) => format!(" (in `{holder}`)"),
            (false, None) => String::new(),
        };
        format!("`{}`{hint}", self.path_text())
    }
}
