//! `#[entity]`, on a struct and on an `impl` block.

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{ItemImpl, ItemStruct, Path, Type, parse_quote};

use crate::aggregate::PURE;
use crate::aggregate::definition::Addition;
use crate::command_handler::{self};
use crate::event_handler::{self};
use crate::message::Derives;
use crate::support::fields::{Field, IdField};
use crate::support::handler::Handler;
use crate::support::item::take;
use crate::support::{Model, Parsed, Report, fail_at, placeholder, source_hash, written};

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
        Derives::State.generate(&self.options.skip_derive, item);
        let entity = &item.ident;
        let name = entity.unraw().to_string();
        let hash = &self.hash;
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

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    let Some(aggregate) = report.options::<BlockOptions>(options).of else {
        if !report.has_errors() {
            report.error_at(
                Span::call_site(),
                "an entity's block names its aggregate: `#[entity(of = TheAggregate)]`",
            );
        }
        for item in &mut block.items {
            if let syn::ImplItem::Fn(method) = item {
                take(&mut method.attrs, "command_handler");
                take(&mut method.attrs, "event_handler");
            }
        }
        return TokenStream::new();
    };
    let mut addition = Addition::to(parse_quote!(#aggregate));
    addition.depend_on(block);
    command_handler::add_methods(block, true, &mut addition, report);
    for parsed in event_handler::methods(block, Some(PURE), report) {
        let handler @ Handler { owner, message, conditions, .. } = &parsed.handler;
        let key = routing_key(
            &addition.aggregate,
            handler,
            quote!(<#message as __d::Event>::OPTIONS.fields),
            quote!(__event),
        );
        let (removes, inferred) =
            (parsed.options.remove.is_present(), quote_spanned!(message.span()=> _));
        let handler = parsed.expand_with(addition.event_type(&parsed), false, |outcome| {
            quote! {
                #key
                let __root = __p::downcast_mut::<#aggregate>(__state)?;
                <#aggregate as __p::HasEntity<#owner>>::change::<#inferred>(__root, __key, #removes, &|__state| { #outcome })
            }
        });
        addition
            .statements
            .extend(quote!(#conditions __definition.entity_event_handlers.push(#handler);));
    }
    addition.finish(quote!(Block))
}

/// Turns `__state` from the aggregate into the entity that `__command` names.
pub fn find_for_command(aggregate: &Type, handler: &Handler) -> TokenStream {
    let Handler { owner, message, .. } = handler;
    let key = routing_key(
        aggregate,
        handler,
        quote!(<#message as __d::Command>::FIELDS),
        quote!(__command),
    );
    let inferred = quote_spanned!(message.span()=> _);
    quote! {
        #key
        let __state = match <#aggregate as __p::HasEntity<#owner>>::find::<#inferred>(__state, __key) {
            ::core::result::Result::Ok(__entity) => __entity,
            ::core::result::Result::Err(__verdict) => return ::core::result::Result::Ok(__p::MaybeAsync::Ready(__verdict)),
        };
    }
}

/// Binds `__key` to the message's routing field.
fn routing_key(
    aggregate: &Type,
    Handler { owner, message, .. }: &Handler,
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
        const ROUTING_KEY: u64 = {
            let __name = <#aggregate as __p::HasEntity<#owner>>::ROUTING_KEY;
            if __p::contains(#fields, __name) { __p::name_hash(__name) } else { #fail }
        };
        let __key = __p::field::<ROUTING_KEY, #message, _>(#value);
    }
}
