//! Options that give a time as text, such as `"30s"`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::LitStr;

use super::report::Report;

fn parse(text: &LitStr) -> Option<u64> {
    let time = humantime::parse_duration(&text.value()).ok()?;
    u64::try_from(time.as_millis()).ok().filter(|&millis| millis > 0)
}

pub fn validate(text: Option<&LitStr>, report: &mut Report) {
    if let Some(text) = text.filter(|text| parse(text).is_none()) {
        report
            .error(text, "expected a time of 1 ms or more, such as \"250ms\", \"30s\" or \"60m\"");
    }
}

/// The `Duration`, if the text is valid.
pub fn generate(text: &LitStr) -> Option<TokenStream> {
    parse(text).map(|millis| quote!(::core::time::Duration::from_millis(#millis)))
}
