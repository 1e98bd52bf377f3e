//! `#[command_handler]`, on an aggregate's method, an entity's method or a free function.

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ItemImpl, Type};

use crate::expose;
use crate::message::wire;
use crate::support::handler::{self, Handler, Shape};
use crate::support::{Code, Flag, Parsed, Report};

pub const SHAPE: Shape = Shape {
    marker: "command_handler",
    is_mutable: false,
    message: Some("command"),
    must_be_sync: None,
    context: "CommandContext",
    borrowed: None,
};

#[derive(Clone, Default, FromMeta)]
#[darling(default)]
pub struct Options {
    init: Flag,
    create_if_missing: Flag,
}

pub type CommandHandler = Handler<Options>;

/// What a command handler takes as `self`, or as its first parameter.
#[derive(Clone, Copy, PartialEq)]
pub enum Owner {
    Aggregate,
    Entity,
}

pub fn parse(block: &mut ItemImpl) -> Vec<CommandHandler> {
    handler::parse_methods(block, SHAPE, Parsed::from_marker)
}

pub fn validate(handlers: &mut Vec<CommandHandler>, owner: Owner, report: &mut Report) {
    handler::validate_signatures(handlers, report);
    handler::reject_duplicates(handlers, report);
    for handler in handlers {
        handler.options.validate(report);
        validate_precondition(&handler.options, owner, report);
        if let Some(param) = handler.model_using_self().filter(|_| owner == Owner::Entity) {
            let advice =
                "an entity's `#[model(..)]` cannot use `self`; handle the command in the aggregate";
            report.error(param, advice);
            handler.is_valid = false;
        }
    }
}

pub fn validate_precondition(options: &Options, owner: Owner, report: &mut Report) {
    let Options { init, create_if_missing } = options;
    if init.is_present() && create_if_missing.is_present() {
        report.error_at(
            create_if_missing.span(),
            "`init` needs a new aggregate, and `create_if_missing` takes any; keep one",
        );
    } else if owner == Owner::Entity
        && let Some(flag) = [init, create_if_missing].into_iter().find(|flag| flag.is_present())
    {
        report.error_at(flag.span(), "an entity's handler needs the entity to exist; create it in the aggregate's own handlers");
    }
}

/// `find_owner` turns `__state` from the aggregate into the handler's owner, where the two differ.
pub fn generate(
    handler: &CommandHandler,
    aggregate: &Type,
    find_owner: Option<TokenStream>,
) -> Code {
    let statements =
        handler.is_valid.then(|| generate_registration(handler, aggregate, find_owner));
    Code { items: generate_handled_by(handler), statements: statements.unwrap_or_default() }
}

/// The code for a `#[decision]`, whose statements change `__registry`.
pub fn generate_decision(handler: &CommandHandler) -> Code {
    let Handler { message, output, .. } = handler;
    let (info, is_async) = (handler.info(), handler.is_async());
    let step = generate_step(handler, quote!(__command));
    let new = quote! {
        __p::CommandHandler::of_decision::<#message>(
            #info,
            #is_async,
            <#output as __p::HandlerOutput>::add_types,
            |_, __command, __context, __models| {
                let __command = __p::downcast::<#message>(__command)?;
                #step
            },
        )
    };
    let statements =
        handler.is_valid.then(|| generate_push(handler, quote!(__registry.decisions), new));
    Code { items: generate_handled_by(handler), statements: statements.unwrap_or_default() }
}

/// Types the calls that send the command. An invalid handler gets this impl too, or each of its
/// callers would get an error.
fn generate_handled_by(Handler { message, output, .. }: &CommandHandler) -> TokenStream {
    // `OutputOf` is a bound, so that a wrong return type is not reported a second time here.
    quote! {
        impl<__R, __E> __d::HandledBy<__Handler, __R, __E> for #message
        where
            #output: __p::OutputOf<__R, __E>,
        {}
    }
}

fn generate_registration(
    handler: &CommandHandler,
    aggregate: &Type,
    find_owner: Option<TokenStream>,
) -> TokenStream {
    let Handler { options, message, output, .. } = handler;
    let precondition = match (options.init.is_present(), options.create_if_missing.is_present()) {
        (true, _) => quote!(New),
        (false, true) => quote!(Either),
        (false, false) => quote!(Existing),
    };
    let inferred = quote_spanned!(message.span()=> _);
    let info = handler.info();
    let is_async = handler.is_async();
    let step = generate_step(handler, quote!(__state, __command));
    let new = quote! {
        __p::CommandHandler::new::<#message, #inferred, <#aggregate as __d::Aggregate>::Id>(
            #info,
            __p::Precondition::#precondition,
            #is_async,
            <#output as __p::HandlerOutput>::add_types,
            |__state, __command, __context, __models| {
                let __state = __p::downcast::<#aggregate>(__state)?;
                let __command = __p::downcast::<#message>(__command)?;
                #find_owner
                #step
            },
        )
    };
    generate_push(handler, quote!(__definition.command_handlers), new)
}

/// The call with these `leading` arguments, as a `Result<MaybeAsync<Verdict>>`.
fn generate_step(handler: &CommandHandler, leading: TokenStream) -> TokenStream {
    let (output, call) = (&handler.output, handler.call(leading));
    handler.step(
        quote!(::core::result::Result::Ok(<#output as __p::HandlerOutput>::into_verdict(#call))),
    )
}

/// Completes the `new` handler, and adds it to `list`.
fn generate_push(handler: &CommandHandler, list: TokenStream, new: TokenStream) -> TokenStream {
    let Handler { output, .. } = handler;
    let models = handler.model_parameters();
    let reply = quote!(<#output as __p::HandlerOutput>::Reply);
    let (encoder, schema) = (expose::encoder(&reply), wire::result_schema(&reply));
    let wire = cfg!(feature = "edge")
        .then(|| quote!(__handler.encoder = #encoder; __handler.reply_schema = #schema;));
    quote! {
        {
            #[allow(unused_mut)]
            let mut __handler = #new;
            #(__handler.models.push(#models);)*
            #wire
            #list.push(__handler);
        }
    }
}
