//! `#[query]`

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ItemStruct;
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use crate::expose::{self, Expose};
use crate::message::Derives;
use crate::message::rules::{Checks, Owner, Rules};
use crate::support::fields::{Field, IdField};
use crate::support::item::as_input;
use crate::support::{Model, Parsed, Report};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    expose: Expose,
    skip_derive: PathList,
}

pub struct Query {
    options: Parsed<Options>,
    id: IdField,
    rules: Rules,
}

impl Model<ItemStruct> for Query {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        Self {
            options: Parsed::from_tokens(options),
            id: IdField::parse(item, "aggregate_id"),
            rules: as_input(item, |item| Rules::parse(item, Owner::Query)),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        self.id.validate(report);
        Derives::Message.validate(&self.options.skip_derive, report);
        expose::validate(&self.options.expose, report);
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        Derives::Message.generate(&self.options.skip_derive, &mut item.attrs);
        let query = &item.ident.clone();
        let name = query.unraw().to_string();
        let exposed =
            expose::generate(&self.options.expose, &name, item, quote!(query::<#query>()));
        let target = self.id.get().map(|Field { member, ty, .. }| {
            let text = quote_spanned!(ty.span()=> <#ty as __d::Id>::__text(&self.#member));
            quote! {
                impl __p::QueryTarget for #query {
                    fn id_text(&self) -> ::std::string::String { #text }
                }
            }
        });
        let Checks { items, broken_rules } = as_input(item, |item| self.rules.generate(item));
        quote! {
            impl __p::QueryRules for #query {
                fn broken_rules(&self) -> __d::Validator #broken_rules
            }
            #items
            #exposed
            #target
        }
    }

    fn imports(&self) -> Option<TokenStream> {
        self.rules.imports()
    }
}
