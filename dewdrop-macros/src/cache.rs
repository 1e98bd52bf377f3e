//! `#[dewdrop_cache]`, `#[primary_cache_key]` and `#[foreign_cache_key]`

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, ItemImpl, ItemStruct, Path};

use crate::event_handler::{self, EventHandler};
use crate::support::fields::{self, Field, Marked};
use crate::support::handler::Handler;
use crate::support::{Model, Parsed, Report, fail_at, written};

/// The runtime's `Route` has one bit for each foreign key.
const MOST_FOREIGN_KEYS: usize = 64;

const PURE: &str =
    "a cache only changes state; put work that waits in the read model's own handlers";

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
    options: Parsed<()>,
    primary: Vec<Marked<PrimaryOptions>>,
    foreign: Vec<Marked<ForeignOptions>>,
}

impl Model<ItemStruct> for Cache {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        let advice = "`#[dewdrop_cache]` takes no options; they go on `#[primary_cache_key]`";
        Self {
            options: Parsed::none(options, advice),
            primary: fields::parse(item, "primary_cache_key", Parsed::from_marker),
            foreign: fields::parse(item, "foreign_cache_key", Parsed::from_marker),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        fields::validate_unique(&self.primary, report);
        for key in std::mem::take(&mut self.foreign) {
            key.options.validate(report);
            if self.primary.is_empty() {
                let advice = "a foreign key needs a `#[primary_cache_key]` in the same struct";
                report.error(key.marker, advice);
            } else if !key.field.conditions.is_empty() || self.foreign.len() == MOST_FOREIGN_KEYS {
                let advice = format!(
                    "a cache has up to {MOST_FOREIGN_KEYS} foreign keys, and none under `#[cfg]`"
                );
                report.error(key.marker, advice);
            } else {
                self.foreign.push(key);
            }
        }
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let cache = &item.ident;
        let primary = self.primary.first();
        let primary_names = primary.into_iter().flat_map(primary_event_fields);
        let foreign_names =
            self.foreign.iter().map(foreign_event_fields).map(|names| quote!(&[#(#names),*]));
        let created_by = primary.iter().flat_map(|key| &key.options.creation_event);
        let type_checks = generate_type_checks(&self.foreign);
        let primary = primary.map(|key| &key.field);
        let foreign = self.foreign.iter().map(|key| &key.field);
        let readers = foreign.clone().map(|Field { member, ty, .. }| {
            quote_spanned!(ty.span()=> __p::ForeignKey::new(|__entry: &Self| __p::Peek(&__entry.#member).key()))
        });
        let set_key = primary.map(generate_set_primary_key);
        let primary_type = match primary {
            Some(Field { ty, .. }) => quote!(impl __p::PrimaryKey<#ty> for #cache {}),
            // Any key type passes, so that a map's only error is that its entries have no key.
            None => quote!(impl<__K> __p::PrimaryKey<__K> for #cache {}),
        };
        let keys = primary.into_iter().chain(foreign).enumerate();
        let key_types = keys
            .map(|(index, Field { ty, .. })| quote!(impl __p::KeyAt<#index, #ty> for #cache {}));
        quote! {
            use __p::PlainKey as _;
            impl __p::Cached for #cache {
                const KEYS: __p::Keys = __p::Keys {
                    primary: &[#(#primary_names),*],
                    foreign: &[#(#foreign_names),*],
                    created_by: &[#(<#created_by as __d::Event>::NAME),*],
                };

                fn blank() -> Self {
                    <#cache as ::core::default::Default>::default()
                }

                fn foreign_keys<K: __p::CacheKey>() -> ::std::vec::Vec<__p::ForeignKey<K, Self>> {
                    #type_checks
                    ::std::vec![#(#readers),*]
                }

                #set_key
            }
            #primary_type
            #(#key_types)*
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

fn generate_set_primary_key(Field { member, ty, .. }: &Field) -> TokenStream {
    quote! {
        fn set_primary_key(&mut self, __field: &dyn ::core::any::Any) {
            if let ::core::option::Option::Some(__key) = __p::key_in::<#ty>(__field) {
                <#ty as ::core::clone::Clone>::clone_from(&mut self.#member, __key);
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

pub struct Block {
    options: Parsed<()>,
    handlers: Vec<EventHandler>,
    /// A handler with an error may have been the one that creates entries. The block then claims
    /// to create them, so that the read model gets no error of its own.
    has_errors: bool,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        Self {
            options: Parsed::none(options, "`#[dewdrop_cache]` takes no options"),
            handlers: event_handler::parse(block, Some(PURE)),
            has_errors: false,
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        event_handler::validate(&mut self.handlers, report);
        self.has_errors = report.has_errors();
    }

    fn generate(&self, block: &mut ItemImpl) -> TokenStream {
        let cache = &block.self_ty;
        let has_errors = self.has_errors;
        let mut routes = TokenStream::new();
        let mut creates = TokenStream::new();
        let mut handlers = Vec::new();
        for (index, handler) in self.handlers.iter().enumerate() {
            let route = format_ident!("ROUTE_{index}");
            let conditions = &handler.conditions;
            routes.extend(generate_route(&route, handler));
            creates.extend(quote!(#conditions let __creates = __creates || #route.0.creates;));
            handlers.push(generate_handler(&route, handler));
        }
        quote! {
            #routes
            impl __p::CacheHandlers for #cache {
                const CREATES: bool = {
                    let __creates = #has_errors;
                    #creates
                    __creates
                };

                fn handlers() -> ::std::vec::Vec<__p::CacheHandler> {
                    ::std::vec![#(#handlers),*]
                }
            }
        }
    }
}

fn generate_route(route: &Ident, handler: &EventHandler) -> TokenStream {
    let Handler { owner, message, conditions, .. } = handler;
    let advice = format!(
        "no field of `{}` has the name of a key of `{}`; rename one, or name the event's field in \
         `#[primary_cache_key(alternate = \"..\")]` or `#[foreign_cache_key(event_field = \"..\")]`",
        written(message),
        written(owner)
    );
    let fail = fail_at(message.span(), &advice);
    quote! {
        #conditions
        const #route: (__p::Route, fn() -> __p::EventType) = match <#owner as __p::Cached>::KEYS.route::<#message>() {
            (::core::option::Option::Some(__route), __event) => (__route, __event),
            _ => #fail,
        };
    }
}

fn generate_handler(route: &Ident, handler: &EventHandler) -> TokenStream {
    let Handler { owner, message, conditions, .. } = handler;
    let inferred = quote_spanned!(message.span()=> _);
    let handler = event_handler::generate(handler, quote!(#route.1()));
    quote! {
        #conditions
        __p::CacheHandler {
            handler: #handler,
            route: #route.0,
            key_field: |__event| ::core::result::Result::Ok(
                __p::check_key::<{ #route.0.field }, { #route.0.key }, #message, #owner, #inferred, _>(__p::downcast(__event)?)
            ),
        }
    }
}
