//! Collects a macro's errors.

use std::fmt::Display;

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote_spanned};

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
}

impl From<TokenStream> for Report {
    fn from(errors: TokenStream) -> Self {
        Self { errors }
    }
}

/// An error in place of a missing value. It has every type, so the code around it gets no error.
pub fn placeholder(span: Span, message: &str) -> TokenStream {
    quote_spanned!(span=> ::core::compile_error!(#message))
}
