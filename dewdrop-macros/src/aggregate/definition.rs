//! Code that adds to an aggregate's definition, from its blocks, its entities' and free functions.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ImplItem, ItemImpl, Type};

use crate::command_handler::{self, CommandHandler, Owner};
use crate::event_handler::{self, EventHandler};
use crate::support::item::is_named;
use crate::support::{Code, Report, register_handlers, source_hash};

const PURE: &str = "it runs again on every load, so it only changes state";

/// The handlers in the `impl` block of an aggregate or an entity.
pub struct Handlers {
    /// A hash of the block without its command handlers. Any other method can affect the state,
    /// since an event handler may call it.
    hash: TokenStream,
    commands: Vec<CommandHandler>,
    events: Vec<EventHandler>,
}

impl Handlers {
    pub fn parse(block: &mut ItemImpl) -> Self {
        let is_command_handler = |item: &ImplItem| matches!(item, ImplItem::Fn(method) if method.attrs.iter().any(|attribute| is_named(attribute, "command_handler")));
        let hashed = block.items.iter().filter(|item| !is_command_handler(item));
        Self {
            hash: source_hash(quote!(#(#hashed)*)),
            commands: command_handler::parse(block),
            events: event_handler::parse(block, Some(PURE)),
        }
    }

    pub fn validate(&mut self, owner: Owner, report: &mut Report) {
        command_handler::validate(&mut self.commands, owner, report);
        event_handler::validate(&mut self.events, report);
    }

    pub fn generate(
        &self,
        aggregate: &Type,
        generate_command: fn(&CommandHandler, &Type) -> Code,
        generate_event: fn(&EventHandler, &Type) -> TokenStream,
    ) -> TokenStream {
        let hash = &self.hash;
        let Code { items, statements } =
            self.commands.iter().map(|handler| generate_command(handler, aggregate)).collect();
        let events = self.events.iter().map(|handler| generate_event(handler, aggregate));
        let statements = quote!(__definition.depend_on(#hash); #statements #(#events)*);
        register(aggregate, quote!(Block), Code { items, statements })
    }
}

/// The `EventType` of a handled event, whose id's type is checked against the aggregate's.
pub fn event_type(aggregate: &Type, event: &Type) -> TokenStream {
    let inferred = quote_spanned!(event.span()=> _);
    quote!(__p::EventType::of_aggregate::<#event, #inferred, <#aggregate as __d::Aggregate>::Id>())
}

/// `role` is `Block` or `Function`.
pub fn register(
    aggregate: &Type,
    role: TokenStream,
    Code { items, statements }: Code,
) -> TokenStream {
    let role = quote!(#role(|__registry| {
        let _ = ::core::marker::PhantomData::<<#aggregate as __d::Aggregate>::Id>;
        let ::core::option::Option::Some(__definition) = __registry.aggregate::<#aggregate>() else { return };
        #statements
    }));
    register_handlers(aggregate, role, items)
}
