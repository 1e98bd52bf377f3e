//! Code that adds to an aggregate's definition, from its blocks, its entities' and free functions.

use crate::event_handler::EventHandler;
use crate::support::item::is_named;
use crate::support::{register, source_hash};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ImplItem, ItemImpl, Type};

/// What one block or function adds to an aggregate.
pub struct Addition {
    pub aggregate: Type,
    pub items: TokenStream,
    /// These change `__definition`.
    pub statements: TokenStream,
}

impl Addition {
    pub fn to(aggregate: Type) -> Self {
        Self { aggregate, items: TokenStream::new(), statements: TokenStream::new() }
    }

    /// Outdates snapshots when anything in the block changes but its command handlers: an event
    /// handler may call any other method.
    pub fn depend_on(&mut self, block: &ItemImpl) {
        let decides = |item: &ImplItem| matches!(item, ImplItem::Fn(method) if method.attrs.iter().any(|attribute| is_named(attribute, "command_handler")));
        let items = block.items.iter().filter(|item| !decides(item));
        let hash = source_hash(quote!(#(#items)*));
        self.statements.extend(quote!(__definition.depend_on(#hash);));
    }

    /// The handled event's type, checked against the aggregate's id.
    pub fn event_type(&self, parsed: &EventHandler) -> TokenStream {
        let (aggregate, event) = (&self.aggregate, &parsed.handler.message);
        let inferred = quote_spanned!(event.span()=> _);
        quote!(__p::EventType::of_aggregate::<#event, #inferred, <#aggregate as __d::Aggregate>::Id>())
    }

    pub fn finish(self, role: TokenStream) -> TokenStream {
        let Self { aggregate, items, statements } = self;
        let registration = register(
            &aggregate,
            quote!(#role(|__registry| {
                let _ = ::core::marker::PhantomData::<<#aggregate as __d::Aggregate>::Id>;
                let ::core::option::Option::Some(__definition) = __registry.aggregate::<#aggregate>() else { return };
                #statements
            })),
        );
        // A local type in the trait's parameters lets it be implemented for another crate's command.
        quote! {
            #[allow(dead_code)]
            pub struct __Handler;
            #items
            #registration
        }
    }
}
