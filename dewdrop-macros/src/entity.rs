//! `#[entity]` and `#[entity_member]`

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{ItemImpl, ItemStruct, Path, Type, parse_quote};

use crate::aggregate::PURE;
use crate::aggregate::definition::Addition;
use crate::message::Derives;
use crate::support::handler::Handler;
use crate::support::item::take;
use crate::support::report::{Report, placeholder};
use crate::support::{fail_at, fields, source_hash, written};
use crate::{command_handler, event_handler};

#[derive(Default, FromMeta)]
#[darling(default)]
struct StructOptions {
    skip_derive: PathList,
}

#[derive(Default, FromMeta)]
#[darling(default)]
struct BlockOptions {
    of: Option<Path>,
}

pub fn expand_struct(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    let options: StructOptions = report.options(options);
    let (entity, hash) = (item.ident.clone(), source_hash(&item));
    let (id_type, id_field, id) = match fields::id(item, "entity_id", report) {
        Some(fields::Field { member, name, ty, .. }) => {
            (quote!(#ty), quote!(#name), quote!(&self.#member))
        }
        None => {
            let error = placeholder(
                entity.span(),
                "an entity needs `#[entity_id]` on the field that holds its id",
            );
            (fields::likely_id_type(item), error.clone(), error)
        }
    };
    // The macro cannot see whether the aggregate is snapshotted.
    Derives::State.validate(&options.skip_derive, report);
    Derives::State.generate(&options.skip_derive, item);
    let name = entity.unraw().to_string();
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
