//! The options `retry` and `retry_delay`, of the handlers of processors and sagas.

use crate::support::report::Report;
use crate::support::{duration, optional};
use proc_macro2::TokenStream;
use quote::quote;
use syn::LitStr;

pub fn retry(limit: Option<u32>, delay: Option<&LitStr>, report: &mut Report) -> TokenStream {
    let (limit, delay) = (optional(limit), optional(delay.and_then(|text| duration(text, report))));
    quote!(__p::Retry { limit: #limit, delay: #delay })
}
