//! `#[command_handler]`, on an aggregate's method, an entity's method or a free function.

use darling::FromMeta;
use darling::util::Flag;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ItemImpl, Type};

use crate::aggregate::definition::Addition;
use crate::entity;
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::report::Report;

pub const SHAPE: Shape = Shape {
    marker: "command_handler",
    is_mutable: false,
    message: Some("command"),
    must_be_sync: None,
    context: "CommandContext",
    borrowed: Borrowed::None,
};

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Options {
    init: Flag,
    create_if_missing: Flag,
}

/// Adds the block's command handlers, which are an entity's if `is_entity`.
pub fn add_methods(
    block: &mut ItemImpl,
    is_entity: bool,
    addition: &mut Addition,
    report: &mut Report,
) {
    let mut handlers = handler::methods(block, &SHAPE, report);
    handler::reject_duplicates(&mut handlers, report);
    for (handler, marker) in &handlers {
        let options = report.options_of(marker);
        add(handler, &options, is_entity, addition, report);
    }
}

pub fn add(
    handler: &Handler,
    options: &Options,
    is_entity: bool,
    addition: &mut Addition,
    report: &mut Report,
) {
    let precondition = precondition(options, is_entity, report);
    let Handler { message, output, conditions, is_async, .. } = handler;
    let decision = quote!(<#output as __p::HandlerOutput>);
    // As a bound, a wrong return type is not reported a second time here.
    addition.items.extend(quote! {
        #conditions
        impl<__R, __E> __d::HandledBy<__Handler, __R, __E> for #message
        where
            #output: __p::OutputOf<__R, __E>,
        {}
    });
    if !handler.is_valid {
        return;
    }
    let aggregate: &Type = &addition.aggregate;
    let find_entity = is_entity.then(|| entity::find_for_command(aggregate, handler));
    let call = handler.call(quote!(__state, __command));
    let step = handler.step(quote!(::core::result::Result::Ok(#decision::into_verdict(#call))));
    let (info, inferred) = (handler.info(), quote_spanned!(message.span()=> _));
    let encoder = crate::expose::encoder(&quote!(#decision::Reply));
    let wire = cfg!(feature = "edge").then(|| quote! {
        #conditions
        if let ::core::option::Option::Some(__added) = __definition.command_handlers.last_mut() {
            __added.encoder = #encoder;
        }
    });
    addition.statements.extend(quote! {
        #conditions
        __definition.command_handlers.push(__p::CommandHandler::new::<#message, #inferred, <#aggregate as __d::Aggregate>::Id>(
            #info,
            __p::Precondition::#precondition,
            #is_async,
            #decision::add_types,
            |__state, __command, __context| {
                let __state = __p::downcast::<#aggregate>(__state)?;
                let __command = __p::downcast::<#message>(__command)?;
                #find_entity
                #step
            },
        ));
        #wire
    });
}

fn precondition(
    Options { init, create_if_missing }: &Options,
    is_entity: bool,
    report: &mut Report,
) -> TokenStream {
    if init.is_present() && create_if_missing.is_present() {
        report.error_at(
            create_if_missing.span(),
            "`init` needs a new aggregate, and `create_if_missing` takes any; keep one",
        );
    } else if let Some(flag) =
        [init, create_if_missing].into_iter().find(|flag| is_entity && flag.is_present())
    {
        report.error_at(flag.span(), "an entity's handler needs the entity to exist; create it in the aggregate's own handlers");
    }
    match (init.is_present(), create_if_missing.is_present()) {
        (true, _) => quote!(New),
        (false, true) => quote!(Either),
        (false, false) => quote!(Existing),
    }
}
