//! `#[query]`

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ItemStruct;
use syn::spanned::Spanned;

use crate::expose;
use crate::message::{self, Form};
use crate::support::fields;
use crate::support::report::Report;

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    expose: expose::Expose,
    skip_derive: PathList,
}

pub fn expand(options: TokenStream, item: &mut ItemStruct, report: &mut Report) -> TokenStream {
    let options: Options = report.options(options);
    let id = fields::id(item, "aggregate_id", report);
    message::add(item, Form::Message, &options.skip_derive, report);
    let query = &item.ident;
    let exposed = expose::expand(options.expose, None, item, &quote!(query::<#query>()), report)
        .unwrap_or_default();
    let Some(fields::Field { member, ty, .. }) = id else { return exposed };
    let text = quote_spanned!(ty.span()=> <#ty as __d::Id>::__text(&self.#member));
    quote! {
        #exposed
        impl __p::QueryTarget for #query {
            fn id_text(&self) -> ::std::string::String { #text }
        }
    }
}
