//! The options `retry` and `retry_delay`, of the handlers of processors and sagas.

use proc_macro2::TokenStream;
use quote::quote;
use syn::LitStr;

use crate::support::{Report, duration, optional};

/// Declares a marker's options, and adds the retry options to them. With `#[darling(flatten)]`
/// instead, errors in the retry options would be reported out of their order in the source.
macro_rules! options_with_retry {
    ($visibility:vis struct $name:ident { $($field:ident: $ty:ty,)* }) => {
        #[derive(Default, darling::FromMeta)]
        #[darling(default)]
        $visibility struct $name {
            $($field: $ty,)*
            retry: Option<u32>,
            retry_delay: Option<syn::LitStr>,
        }

        impl $name {
            fn retry(&self) -> $crate::retry::Retry<'_> {
                $crate::retry::Retry { limit: self.retry, delay: self.retry_delay.as_ref() }
            }
        }
    };
}
pub(crate) use options_with_retry;

pub struct Retry<'a> {
    pub limit: Option<u32>,
    pub delay: Option<&'a LitStr>,
}

impl Retry<'_> {
    pub fn validate(&self, report: &mut Report) {
        duration::validate(self.delay, report);
    }

    pub fn generate(&self) -> TokenStream {
        let limit = optional(self.limit);
        let delay = optional(self.delay.and_then(duration::generate));
        quote!(__p::Retry { limit: #limit, delay: #delay })
    }
}
