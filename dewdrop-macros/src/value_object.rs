//! `#[value_object]`

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, parse_quote};

use crate::message::rules::{Checks, Owner, Rules};
use crate::message::{self, Derives, mentions, wire};
use crate::support::{Model, Parsed, Report};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    skip_derive: PathList,
}

pub struct ValueObject {
    options: Parsed<Options>,
    rules: Rules,
}

impl Model<DeriveInput> for ValueObject {
    fn parse(options: TokenStream, item: &mut DeriveInput) -> Self {
        Self {
            options: Parsed::from_tokens(options),
            rules: Rules::parse(item, Owner::ValueObject),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        Derives::Value.validate(&self.options.skip_derive, report);
    }

    fn generate(&self, item: &mut DeriveInput) -> TokenStream {
        let skipped = &self.options.skip_derive;
        Derives::Value.generate(skipped, &mut item.attrs);
        if matches!(item.data, Data::Enum(_))
            && message::derives_serde(&item.attrs)
            && !mentions(&item.attrs, "serde", "rename_all_fields")
        {
            item.attrs.push(parse_quote!(#[serde(rename_all_fields = "camelCase")]));
        }
        let schema =
            message::schema_impl(
                skipped,
                item,
                |_| quote!(<Self as __p::ValueObject>::wire_type()),
            );
        let wire_type = cfg!(feature = "edge").then(|| {
            let description = wire::describe(item);
            quote!(fn wire_type() -> __p::edge::wire::WireType #description)
        });
        let Checks { items, broken_rules } = self.rules.generate(item);
        let value = &item.ident;
        quote! {
            impl __p::ValueObject for #value {
                fn broken_rules(&self) -> __d::Validator #broken_rules
                #wire_type
            }
            #items
            #schema
        }
    }

    fn imports(&self) -> Option<TokenStream> {
        self.rules.imports()
    }
}
