//! `#[dewdrop_cache]` on an `impl` block.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, ItemImpl};

use super::KEY_PARTS;
use crate::event_handler::{self, EventHandler, Options};
use crate::support::handler::Handler;
use crate::support::{Model, Parsed, Report, fail_at, token_hash, written};

const PURE: &str =
    "a cache only changes state; put work that waits in the read model's own handlers";

pub struct Block {
    hash: TokenStream,
    options: Parsed<()>,
    handlers: Vec<EventHandler>,
    /// A handler with an error may have been the one that creates entries. The block then claims
    /// to create them, so that the read model gets no error of its own.
    has_errors: bool,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        let advice = "options go on the struct's `#[dewdrop_cache]`, not on the block's";
        Self {
            hash: token_hash(&block),
            options: Parsed::none(options, advice),
            handlers: event_handler::parse(block, Some(PURE)),
            has_errors: false,
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        event_handler::validate_routed(&mut self.handlers, report);
        self.handlers.retain(|Handler { options, marker, .. }| {
            let is_paired =
                options.by.len() == options.key.len() || options.by.len() + options.key.len() == 1;
            if !is_paired {
                report.error(
                    marker,
                    "to name several fields of a primary key, give each a `by` and a `key`",
                );
            }
            is_paired
        });
        self.has_errors = report.has_errors();
    }

    fn generate(&self, block: &mut ItemImpl) -> TokenStream {
        let cache = &block.self_ty;
        let Self { hash, has_errors, .. } = self;
        let mut routes = TokenStream::new();
        let mut creates = TokenStream::new();
        let mut handlers = Vec::new();
        for (index, handler) in self.handlers.iter().enumerate() {
            let route = format_ident!("__ROUTE_{index}");
            routes.extend(generate_route(&route, handler));
            creates.extend(quote!(let __creates = __creates || #route.0.creates;));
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
                const TOKEN_HASH: u64 = #hash;

                fn handlers() -> ::std::vec::Vec<__p::CacheHandler> {
                    ::std::vec![#(#handlers),*]
                }
            }
        }
    }
}

fn generate_route(route: &Ident, handler: &EventHandler) -> TokenStream {
    let Handler { owner, message, options, .. } = handler;
    let Options { by, key, .. } = &**options;
    let event = written(message);
    let cache = written(owner);
    let span_of = |names: &[Ident]| names.first().map_or(message.span(), Ident::span);
    let no_match = fail_at(
        message.span(),
        &format!(
            "no field of `{event}` has the name of a key of `{cache}`; rename one, or name the event's field in \
         `#[event_handler(by = .., key = ..)]`"
        ),
    );
    let unknown_field = fail_at(
        span_of(by),
        &format!("`by` names a field of the event, and `{event}` has no such field"),
    );
    let unknown_key = fail_at(
        span_of(&[&key[..], by].concat()),
        &format!(
            "this names no key of `{cache}`; give `key` a field with `#[primary_cache_key]` or `#[foreign_cache_key]`"
        ),
    );
    let part_of_key = fail_at(
        message.span(),
        &format!(
            "`{event}` has only a part of the primary key of `{cache}`; put `#[foreign_cache_key]` on that part \
         too, or name the other parts with `by` and `key`"
        ),
    );
    let names =
        |names: &[Ident]| names.iter().map(|name| name.unraw().to_string()).collect::<Vec<_>>();
    let by = names(by);
    let key = names(key);
    quote! {
        const #route: (__p::Route, fn() -> __p::EventType) = match <#owner as __p::Cached>::KEYS.route::<#message>(&[#(#by),*], &[#(#key),*]) {
            (::core::result::Result::Ok(__route), __event) => (__route, __event),
            (::core::result::Result::Err(__p::NoRoute::NoMatch), _) => #no_match,
            (::core::result::Result::Err(__p::NoRoute::UnknownField), _) => #unknown_field,
            (::core::result::Result::Err(__p::NoRoute::UnknownKey), _) => #unknown_key,
            (::core::result::Result::Err(__p::NoRoute::PartOfKey), _) => #part_of_key,
        };
    }
}

fn generate_handler(route: &Ident, handler: &EventHandler) -> TokenStream {
    let Handler { owner, message, options, .. } = handler;
    let is_route_stated = !options.by.is_empty() || !options.key.is_empty();
    let inferred = quote_spanned!(message.span()=> _);
    let handler = event_handler::generate(handler, quote!(#route.1()));
    let fields = (0..KEY_PARTS).map(|part| quote! {
        __p::check_key::<{ #route.0.fields[#part] }, { #route.0.keys[#part] }, #message, #owner, #inferred, _>(__event)
    });
    quote! {
        __p::CacheHandler {
            handler: #handler,
            route: #route.0,
            is_route_stated: #is_route_stated,
            key_fields: |__event| {
                let __event = __p::downcast(__event)?;
                ::core::result::Result::Ok([#(#fields),*])
            },
        }
    }
}
