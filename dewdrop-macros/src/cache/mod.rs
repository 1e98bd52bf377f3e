//! `#[dewdrop_cache]` on a struct, with `#[primary_cache_key]` and `#[foreign_cache_key]`.

mod block;
mod row;

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, ItemStruct, Path};

pub use self::block::Block;
use self::row::Row;
use crate::message::{self, Derives};
use crate::support::fields::{self, Field, Marked};
use crate::support::{Flag, Model, Parsed, Report, token_hash};

/// The runtime's `Route` has one bit for each foreign key.
const MOST_FOREIGN_KEYS: usize = 64;
/// The runtime's `Route` has room for this many fields of a primary key.
const KEY_PARTS: usize = 4;

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    stored: Flag,
    skip_derive: PathList,
}

#[derive(Default, FromMeta)]
#[darling(default)]
struct PrimaryOptions {
    #[darling(multiple)]
    creation_event: Vec<Path>,
    #[darling(multiple)]
    alternate: Vec<Ident>,
}

#[derive(Default, FromMeta)]
#[darling(default)]
struct ForeignOptions {
    event_field: Option<Ident>,
}

pub struct Cache {
    options: Parsed<Options>,
    primary: Vec<Marked<PrimaryOptions>>,
    foreign: Vec<Marked<ForeignOptions>>,
    row: Option<Row>,
}

fn fields_of<O>(keys: &[Marked<O>]) -> Vec<&Field> {
    keys.iter().map(|key| &key.field).collect()
}

impl Model<ItemStruct> for Cache {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        let options = Parsed::<Options>::from_tokens(options);
        // In any other cache, `#[index]` may be another crate's.
        let row = options.stored.is_present().then(|| Row::parse(token_hash(&item), item));
        Self {
            options,
            primary: fields::parse(item, "primary_cache_key", Parsed::from_marker),
            foreign: fields::parse(item, "foreign_cache_key", Parsed::from_marker),
            row,
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        match self.options.skip_derive.first() {
            Some(path) if self.row.is_none() => {
                report.error(path, "only a `stored` cache gets derives; remove this")
            }
            _ => Derives::Value.validate(&self.options.skip_derive, report),
        }
        for key in std::mem::take(&mut self.primary) {
            key.options.validate(report);
            if self.primary.len() == KEY_PARTS
                || self.primary.iter().any(|other| other.field.name == key.field.name)
            {
                report.error(
                    key.marker,
                    format!("a primary key has up to {KEY_PARTS} fields, each marked once"),
                );
            } else {
                self.primary.push(key);
            }
        }
        for key in std::mem::take(&mut self.foreign) {
            key.options.validate(report);
            if self.primary.is_empty() {
                let advice = "a foreign key needs a `#[primary_cache_key]` in the same struct";
                report.error(key.marker, advice);
            } else if self.foreign.len() == MOST_FOREIGN_KEYS {
                let advice = format!("a cache has up to {MOST_FOREIGN_KEYS} foreign keys");
                report.error(key.marker, advice);
            } else {
                self.foreign.push(key);
            }
        }
        if let Some(row) = &mut self.row {
            row.validate(&[fields_of(&self.primary), fields_of(&self.foreign)].concat(), report);
        }
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let schema = self.row.as_ref().and_then(|_| {
            Derives::Value.generate(&self.options.skip_derive, &mut item.attrs);
            message::schema_impl(
                &self.options.skip_derive,
                &item.clone().into(),
                message::wire::describe,
            )
        });
        let cache = &item.ident;
        let names = |key: &Field, in_events: Vec<String>| {
            let own = &key.name;
            quote!(__p::KeyNames { own: #own, in_events: &[#(#in_events),*] })
        };
        let primary_names =
            self.primary.iter().map(|key| names(&key.field, primary_event_fields(key)));
        let foreign_names =
            self.foreign.iter().map(|key| names(&key.field, foreign_event_fields(key)));
        let created_by = self.primary.iter().flat_map(|key| &key.options.creation_event);
        let type_checks = generate_type_checks(&self.foreign);
        let primary = fields_of(&self.primary);
        let foreign = fields_of(&self.foreign);
        let readers = foreign.iter().map(|Field { member, ty, .. }| {
            quote_spanned!(ty.span()=> __p::ForeignKey::new(|__entry: &Self| __p::Peek(&__entry.#member).key()))
        });
        let (key_members, primary_type) = match &primary[..] {
            // Any key type passes, so that a map's only error is that its entries have no key.
            [] => (None, quote!(impl<__K> __p::PrimaryKey<__K> for #cache {})),
            parts => {
                let types = parts.iter().map(|part| &part.ty);
                let key_type = quote!((#(#types),*));
                let members = generate_primary_key(parts, &key_type);
                (
                    Some(members),
                    quote!(#[allow(unused_parens)] impl __p::PrimaryKey<#key_type> for #cache {}),
                )
            }
        };
        let keys = primary.iter().chain(&foreign).enumerate();
        let key_types = keys
            .map(|(index, Field { ty, .. })| quote!(impl __p::KeyAt<#index, #ty> for #cache {}));
        let (row, row_items) =
            self.row.as_ref().map(|row| row.generate(item, &primary, &foreign)).unzip();
        quote! {
            use __p::{PlainKey as _, PlainPart as _};
            impl __p::Cached for #cache {
                const KEYS: __p::Keys = __p::Keys {
                    primary: &[#(#primary_names),*],
                    foreign: &[#(#foreign_names),*],
                    created_by: &[#(<#created_by as __d::Event>::NAME),*],
                };
                #row

                fn blank() -> Self {
                    <#cache as ::core::default::Default>::default()
                }

                fn foreign_keys<__K: __p::CacheKey>() -> ::std::vec::Vec<__p::ForeignKey<__K, Self>> {
                    #type_checks
                    ::std::vec![#(#readers),*]
                }

                #key_members
            }
            #primary_type
            #(#key_types)*
            #row_items
            #schema
        }
    }
}

/// The names of the event fields that can hold a primary key.
fn primary_event_fields(key: &Marked<PrimaryOptions>) -> Vec<String> {
    let alternates = key.options.alternate.iter().map(|name| name.unraw().to_string());
    std::iter::once(key.field.name.clone()).chain(alternates).collect()
}

/// The names of the event fields that can hold a foreign key.
fn foreign_event_fields(key: &Marked<ForeignOptions>) -> Vec<String> {
    let named = key.options.event_field.iter().map(|name| name.unraw().to_string());
    named.chain([key.field.name.clone()]).collect()
}

/// The members of `Cached` that find and set the primary key. A key of several fields is a tuple.
fn generate_primary_key(parts: &[&Field], key_type: &TokenStream) -> TokenStream {
    let names: Vec<_> = (0..parts.len()).map(|part| format_ident!("__part_{part}")).collect();
    let mut visits = match parts {
        [_] => quote!(__visit(__part_0);),
        _ => quote!(__visit(&(#(::core::clone::Clone::clone(#names)),*));),
    };
    for (index, (Field { ty, .. }, name)) in parts.iter().zip(&names).enumerate().rev() {
        visits = quote!(for #name in <__p::KeyPart<#ty>>::values_in(__fields[#index]) {
            let #name: &#ty = ::core::borrow::Borrow::borrow(&#name);
            #visits
        });
    }
    let members = parts.iter().map(|part| &part.member);
    let types = parts.iter().map(|part| &part.ty);
    quote! {
        fn each_primary_key(__fields: &__p::KeyFields<'_>, __visit: __p::Visit<'_>) {
            #visits
        }

        #[allow(unused_parens)]
        fn set_primary_key(&mut self, __key: &dyn ::core::any::Any) {
            if let ::core::option::Option::Some((#(#names),*)) = __key.downcast_ref::<#key_type>() {
                #(<#types as ::core::clone::Clone>::clone_from(&mut self.#members, #names);)*
            }
        }
    }
}

/// An event's field is type-checked only against the first key that it can hold, so each later key
/// that shares an event field is checked against that first key.
fn generate_type_checks(keys: &[Marked<ForeignOptions>]) -> TokenStream {
    let mut checks = TokenStream::new();
    for (index, key) in keys.iter().enumerate() {
        let names = foreign_event_fields(key);
        let ty = &key.field.ty;
        for earlier in &keys[..index] {
            if foreign_event_fields(earlier).iter().any(|name| names.contains(name)) {
                let first = &earlier.field.ty;
                checks.extend(quote!(<#ty as __p::HoldsKey<#first>>::check();));
            }
        }
    }
    checks
}
