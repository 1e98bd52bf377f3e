//! Parses the options in an attribute's parentheses.

use std::ops::Deref;

use darling::FromMeta;
use darling::ast::NestedMeta;
use proc_macro2::{Span, TokenStream};
use syn::spanned::Spanned;
use syn::{Attribute, Expr, Meta, parse_quote};

use super::item::name_of;
use super::report::Report;
use super::written;

/// An option that is off unless it is written, as `name` or as `name = true`.
#[derive(Clone, Copy, Default)]
pub struct Flag(Option<Span>);

impl Flag {
    pub fn is_present(&self) -> bool {
        self.0.is_some()
    }

    pub fn span(&self) -> Span {
        self.0.unwrap_or_else(Span::call_site)
    }
}

impl FromMeta for Flag {
    fn from_none() -> Option<Self> {
        Some(Self(None))
    }

    fn from_meta(option: &Meta) -> darling::Result<Self> {
        Ok(Self(bool::from_meta(option)?.then(|| option.path().span())))
    }
}

/// Options, or their defaults if they are malformed. The errors wait for [`Parsed::validate`], so
/// that they are reported next to the other errors of the same field or method.
#[derive(Clone, Default)]
pub struct Parsed<T> {
    value: T,
    errors: Report,
    is_malformed: bool,
}

impl<T: FromMeta + Default> Parsed<T> {
    pub fn from_tokens(options: TokenStream) -> Self {
        let value = NestedMeta::parse_meta_list(options)
            .map_err(syn::Error::into_compile_error)
            .and_then(|list| {
                T::from_list(&list)
                    .map_err(|error| advise_literal::<T>(&list).unwrap_or(error).write_errors())
            });
        match value {
            Ok(value) => Self { value, ..Self::default() },
            Err(errors) => Self { errors: errors.into(), is_malformed: true, ..Self::default() },
        }
    }

    pub fn from_marker(marker: &Attribute) -> Self {
        parse_arguments(marker, Self::from_tokens)
    }
}

/// The error for an option that would be right with a literal for its value, or with no value.
fn advise_literal<T: FromMeta>(list: &[NestedMeta]) -> Option<darling::Error> {
    list.iter().find_map(|option| {
        let NestedMeta::Meta(Meta::NameValue(pair)) = option else { return None };
        let takes = |option: Meta| T::from_list(&[NestedMeta::Meta(option)]).is_ok();
        let (key, name) = (&pair.path, written(&pair.path));
        if takes(Meta::NameValue(pair.clone())) {
            return None;
        }
        let samples = ["true", "1", "\"..\""];
        let is_taken = |text: &&&str| {
            syn::parse_str::<Expr>(text).is_ok_and(|value| takes(parse_quote!(#key = #value)))
        };
        let sample = samples.iter().find(is_taken)?;
        let advice = match &pair.value {
            Expr::Lit(_) if takes(parse_quote!(#key)) => {
                format!("write `{name}` alone, or `{name} = {sample}`")
            }
            Expr::Lit(_) => return None,
            _ => format!(
                "a macro cannot evaluate this; write the value itself, as in `{name} = {sample}`"
            ),
        };
        Some(darling::Error::custom(advice).with_span(&pair.value))
    })
}

impl Parsed<()> {
    /// Parses an attribute that takes no options. `advice` is the error if it has some.
    pub fn none(options: TokenStream, advice: &str) -> Self {
        let mut parsed = Self::default();
        if !options.is_empty() {
            parsed.errors.error(options, advice);
        }
        parsed
    }

    pub fn none_on(marker: &Attribute) -> Self {
        let advice = format!("`#[{}]` takes no options", name_of(marker));
        parse_arguments(marker, |options| Self::none(options, &advice))
    }
}

fn parse_arguments<T>(
    marker: &Attribute,
    parse: impl FnOnce(TokenStream) -> Parsed<T>,
) -> Parsed<T> {
    let mut parsed = match &marker.meta {
        Meta::List(list) => parse(list.tokens.clone()),
        Meta::Path(_) | Meta::NameValue(_) => parse(TokenStream::new()),
    };
    if let Meta::NameValue(pair) = &marker.meta {
        parsed.errors.error(pair, "options go in parentheses");
    }
    parsed
}

impl<T> Parsed<T> {
    /// Returns false if defaults stand in for the options. An option that then seems to be missing
    /// may only be misspelt, so it must not get a second error.
    pub fn validate(&self, report: &mut Report) -> bool {
        report.absorb(self.errors.clone());
        !self.is_malformed
    }
}

impl<T> Deref for Parsed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}
