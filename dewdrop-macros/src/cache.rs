//! `#[dewdrop_cache]`, `#[primary_cache_key]` and `#[foreign_cache_key]`

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Ident, ItemImpl, ItemStruct, Path};

use crate::event_handler::{self, EventHandler};
use crate::support::fields::{self, Field};
use crate::support::handler::Handler;
use crate::support::report::Report;
use crate::support::{fail_at, written};

/// A route has one bit for each.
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

/// A key field, and the event fields that it answers to.
struct Key {
    field: Field,
    names: Vec<String>,
}

pub fn expand_struct(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    report.no_options(
        options,
        "`#[dewdrop_cache]` takes no options; they go on `#[primary_cache_key]`",
    );
    let cache = item.ident.clone();
    let mut created_by = Vec::new();
    let primary = fields::only(item, "primary_cache_key", report).map(|(field, marker)| {
        let options: PrimaryOptions = report.options_of(&marker);
        created_by = options.creation_event;
        Key {
            names: std::iter::once(field.name.clone())
                .chain(options.alternate.iter().map(plain))
                .collect(),
            field,
        }
    });
    let mut foreign = Vec::new();
    for (field, marker) in fields::marked(item, "foreign_cache_key") {
        let options: ForeignOptions = report.options_of(&marker);
        if primary.is_none() {
            report.error(marker, "a foreign key needs a `#[primary_cache_key]` in the same struct");
        } else if !field.conditions.is_empty() || foreign.len() == MOST_FOREIGN_KEYS {
            report.error(
                marker,
                format!(
                    "a cache has up to {MOST_FOREIGN_KEYS} foreign keys, and none under `#[cfg]`"
                ),
            );
        } else {
            foreign.push(Key {
                names: options.event_field.iter().map(plain).chain([field.name.clone()]).collect(),
                field,
            });
        }
    }
    let primary_names = primary.iter().flat_map(|key| &key.names);
    let foreign_names = foreign.iter().map(|Key { names, .. }| quote!(&[#(#names),*]));
    let readers = foreign.iter().map(|Key { field: Field { member, ty, .. }, .. }| {
        quote_spanned!(ty.span()=> __p::ForeignKey::new(|__entry: &Self| __p::Peek(&__entry.#member).key()))
    });
    let key_types = primary.iter().chain(&foreign).enumerate().map(|(index, Key { field: Field { ty, .. }, .. })| {
        quote!(impl __p::KeyAt<#index, #ty> for #cache {})
    });
    let (set_key, primary_type) =
        primary.as_ref().map(|key| expand_primary(&cache, &key.field)).unzip();
    // With no key at all, a map of it is refused in words that say so.
    let primary_type =
        primary_type.unwrap_or_else(|| quote!(impl<__K> __p::PrimaryKey<__K> for #cache {}));
    let type_checks = generate_type_checks(&foreign);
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

fn plain(name: &Ident) -> String {
    syn::ext::IdentExt::unraw(name).to_string()
}

fn expand_primary(cache: &Ident, Field { member, ty, .. }: &Field) -> (TokenStream, TokenStream) {
    let set_key = quote! {
        fn set_primary_key(&mut self, __field: &dyn ::core::any::Any) {
            if let ::core::option::Option::Some(__key) = __p::key_in::<#ty>(__field) {
                <#ty as ::core::clone::Clone>::clone_from(&mut self.#member, __key);
            }
        }
    };
    (set_key, quote!(impl __p::PrimaryKey<#ty> for #cache {}))
}

/// An event is checked against the first key that answers to its field, so the rest must match that.
fn generate_type_checks(keys: &[Key]) -> TokenStream {
    let pairs = keys
        .iter()
        .enumerate()
        .flat_map(|(index, key)| keys[..index].iter().map(move |earlier| (earlier, key)));
    let type_checks =
        pairs.filter(|(earlier, key)| key.names.iter().any(|name| earlier.names.contains(name)));
    type_checks
        .map(|(earlier, key)| (&earlier.field.ty, &key.field.ty))
        .map(|(first, ty)| quote!(<#ty as __p::HoldsKey<#first>>::check();))
        .collect()
}

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    report.no_options(options, "`#[dewdrop_cache]` takes no options");
    let cache = block.self_ty.clone();
    let (mut routes, mut creates, mut handlers) =
        (TokenStream::new(), TokenStream::new(), Vec::new());
    for (index, parsed) in event_handler::methods(block, Some(PURE), report).iter().enumerate() {
        let (route, conditions) = (format_ident!("ROUTE_{index}"), &parsed.handler.conditions);
        routes.extend(expand_route(&route, &parsed.handler));
        creates.extend(quote!(#conditions let __creates = __creates || #route.0.creates;));
        handlers.push(expand_handler(&route, parsed));
    }
    // A handler with an error may have been the one that creates entries.
    let is_unknown = report.has_errors();
    quote! {
        #routes
        impl __p::CacheHandlers for #cache {
            const CREATES: bool = {
                let __creates = #is_unknown;
                #creates
                __creates
            };

            fn handlers() -> ::std::vec::Vec<__p::CacheHandler> {
                ::std::vec![#(#handlers),*]
            }
        }
    }
}

fn expand_route(
    route: &Ident,
    Handler { owner, message, conditions, .. }: &Handler,
) -> TokenStream {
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

fn expand_handler(route: &Ident, parsed: &EventHandler) -> TokenStream {
    let Handler { owner, message, conditions, .. } = &parsed.handler;
    let (handler, inferred) =
        (parsed.expand(quote!(#route.1())), quote_spanned!(message.span()=> _));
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
