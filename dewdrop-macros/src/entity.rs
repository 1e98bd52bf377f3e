//! `#[entity]`, on a struct and on an `impl` block.

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{ItemImpl, ItemStruct, Path, Type, parse_quote};

use crate::aggregate::definition::{self, Handlers};
use crate::command_handler::{self, CommandHandler, Owner};
use crate::event_handler::{self, EventHandler};
use crate::message::{self, Derives};
use crate::support::fields::{Field, IdField};
use crate::support::handler::Handler;
use crate::support::{Code, Model, Parsed, Report, fail_at, placeholder, source_hash, written};

#[derive(Default, FromMeta)]
#[darling(default)]
struct StructOptions {
    skip_derive: PathList,
}

pub struct Entity {
    options: Parsed<StructOptions>,
    hash: TokenStream,
    id: IdField,
}

impl Model<ItemStruct> for Entity {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        Self {
            options: Parsed::from_tokens(options),
            hash: source_hash(&item),
            id: IdField::parse(item, "entity_id"),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        self.id.validate(report);
        Derives::State.validate(&self.options.skip_derive, report);
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        // Every entity gets serde, since the macro cannot see whether its aggregate has snapshots.
        Derives::State.generate(&self.options.skip_derive, &mut item.attrs);
        let entity = &item.ident;
        let name = entity.unraw().to_string();
        let hash = &self.hash;
        let skipped = message::fields_with(item, message::SKIPS, &format!("{name}::"));
        let advice = "an entity needs `#[entity_id]` on the field that holds its id";
        let missing = || placeholder(entity.span(), advice);
        let id_type = self.id.type_or_guess(item);
        let id_field = self.id.get().map_or_else(missing, |Field { name, .. }| quote!(#name));
        let id = self.id.get().map_or_else(missing, |Field { member, .. }| quote!(&self.#member));
        quote! {
            impl __p::Entity for #entity {
                type Id = #id_type;
                const NAME: &'static str = #name;
                const ID_FIELD: &'static str = #id_field;
                const SOURCE_HASH: u64 = #hash;
                const SKIPPED_FIELDS: &'static [&'static str] = #skipped;

                fn id(&self) -> &Self::Id { #id }
            }
        }
    }
}

#[derive(Default, FromMeta)]
#[darling(default)]
struct BlockOptions {
    of: Option<Path>,
}

pub struct Block {
    options: Parsed<BlockOptions>,
    handlers: Handlers,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        Self { options: Parsed::from_tokens(options), handlers: Handlers::parse(block) }
    }

    fn validate(&mut self, report: &mut Report) {
        if !self.options.validate(report) {
            return;
        }
        if self.options.of.is_none() {
            let advice = "an entity's block names its aggregate: `#[entity(of = TheAggregate)]`";
            return report.error_at(Span::call_site(), advice);
        }
        self.handlers.validate(Owner::Entity, report);
    }

    fn generate(&self, _: &mut ItemImpl) -> TokenStream {
        let Some(aggregate) = &self.options.of else { return TokenStream::new() };
        let aggregate = parse_quote!(#aggregate);
        self.handlers.generate(&aggregate, generate_command_handler, generate_event_handler)
    }
}

fn generate_command_handler(handler: &CommandHandler, aggregate: &Type) -> Code {
    let Handler { owner, message, .. } = handler;
    let fields = quote!(<#message as __d::Command>::FIELDS);
    let key = generate_routing_key(aggregate, handler, fields, quote!(__command));
    let inferred = quote_spanned!(message.span()=> _);
    let find_entity = quote! {
        #key
        let __state = match <#aggregate as __p::HasEntity<#owner>>::find::<#inferred>(__state, __key) {
            ::core::result::Result::Ok(__entity) => __entity,
            ::core::result::Result::Err(__verdict) => return ::core::result::Result::Ok(__p::MaybeAsync::Ready(__verdict)),
        };
    };
    command_handler::generate(handler, aggregate, Some(find_entity))
}

fn generate_event_handler(handler: &EventHandler, aggregate: &Type) -> TokenStream {
    let Handler { options, owner, message, .. } = handler;
    let fields = quote!(<#message as __d::Event>::OPTIONS.fields);
    let key = generate_routing_key(aggregate, handler, fields, quote!(__event));
    let removes = options.remove.is_present();
    let inferred = quote_spanned!(message.span()=> _);
    let event_type = definition::event_type(aggregate, message);
    // `change` removes the entity. The runtime's own `removes` would apply to the whole aggregate.
    let handler = event_handler::generate_with(handler, event_type, false, |outcome| {
        quote! {
            #key
            let __root = __p::downcast_mut::<#aggregate>(__state)?;
            <#aggregate as __p::HasEntity<#owner>>::change::<#inferred>(__root, __key, #removes, &|__state| { #outcome })
        }
    });
    quote!(__definition.entity_event_handlers.push(#handler);)
}

/// Binds `__key` to the message's routing field.
fn generate_routing_key<O>(
    aggregate: &Type,
    Handler { owner, message, .. }: &Handler<O>,
    fields: TokenStream,
    value: TokenStream,
) -> TokenStream {
    let advice = format!(
        "`{}` has no field that picks a `{}`; add the one that the `#[entity_member]` names as its `routing_key`",
        written(message),
        written(owner)
    );
    let fail = fail_at(message.span(), &advice);
    quote! {
        const __ROUTING_KEY: u64 = {
            let __name = <#aggregate as __p::HasEntity<#owner>>::ROUTING_KEY;
            if __p::contains(#fields, __name) { __p::name_hash(__name) } else { #fail }
        };
        let __key = __p::field::<__ROUTING_KEY, #message, _>(#value);
    }
}
