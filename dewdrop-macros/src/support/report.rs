//! Collects a macro's errors, and parses options.

use std::fmt::Display;

use darling::FromMeta;
use darling::ast::NestedMeta;
use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote_spanned};
use syn::{Attribute, Meta};

#[derive(Clone, Default)]
pub struct Report {
    errors: TokenStream,
}

impl Report {
    pub fn error(&mut self, tokens: impl ToTokens, message: impl Display) {
        self.errors.extend(syn::Error::new_spanned(tokens, message).into_compile_error());
    }

    pub fn error_at(&mut self, span: Span, message: impl Display) {
        self.errors.extend(syn::Error::new(span, message).into_compile_error());
    }

    pub fn absorb(&mut self, other: Self) {
        self.errors.extend(other.errors);
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    pub fn into_tokens(self) -> TokenStream {
        self.errors
    }

    pub fn list(&mut self, options: TokenStream) -> Option<Vec<NestedMeta>> {
        NestedMeta::parse_meta_list(options)
            .map_err(|error| self.errors.extend(error.into_compile_error()))
            .ok()
    }

    pub fn options_in<T: FromMeta>(&mut self, list: &[NestedMeta]) -> Option<T> {
        T::from_list(list).map_err(|error| self.errors.extend(error.write_errors())).ok()
    }

    /// The options, or their defaults after an error.
    pub fn options<T: FromMeta + Default>(&mut self, options: TokenStream) -> T {
        self.list(options).and_then(|list| self.options_in(&list)).unwrap_or_default()
    }

    pub fn options_of<T: FromMeta + Default>(&mut self, attribute: &Attribute) -> T {
        self.try_options_of(attribute).unwrap_or_default()
    }

    pub fn try_options_of<T: FromMeta>(&mut self, attribute: &Attribute) -> Option<T> {
        let options = self.arguments(attribute);
        self.list(options).and_then(|list| self.options_in(&list))
    }

    /// What stands in an attribute's parentheses.
    pub fn arguments(&mut self, attribute: &Attribute) -> TokenStream {
        match &attribute.meta {
            Meta::Path(_) => TokenStream::new(),
            Meta::List(list) => list.tokens.clone(),
            Meta::NameValue(pair) => {
                self.error(pair, "options go in parentheses");
                TokenStream::new()
            }
        }
    }

    pub fn no_options(&mut self, options: TokenStream, advice: &str) {
        if !options.is_empty() {
            self.error(options, advice);
        }
    }
}

/// An error that stands in for a value. The compiler then asks nothing more about it.
pub fn placeholder(span: Span, message: &str) -> TokenStream {
    quote_spanned!(span=> ::core::compile_error!(#message))
}

impl From<TokenStream> for Report {
    fn from(errors: TokenStream) -> Self {
        Self { errors }
    }
}
