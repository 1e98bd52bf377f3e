//! `#[saga]` on an `impl` block, with its handlers of events, deadlines and rejections.

use crate::processor::field_text;
use crate::retry::options_with_retry;
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::report::Report;
use crate::support::{fail_at, optional, register, written};
use darling::util::Flag;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Attribute, Ident, ItemImpl, LitStr};

options_with_retry! {
    struct EventOptions {
        init: Flag,
        end: Flag,
        association_property: Option<Ident>,
        association_key: Option<LitStr>,
    }
}

options_with_retry! {
    struct DeadlineOptions {
        name: Option<LitStr>,
        end: Flag,
    }
}

options_with_retry! {
    struct RejectionOptions {
        end: Flag,
    }
}

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    report.no_options(options, "options go on the struct's `#[saga]`, not on the block's");
    let saga = block.self_ty.clone();
    let mut statements = event_handlers(block, report);
    statements.extend(deadline_handlers(block, report));
    statements.extend(rejection_handlers(block, report));
    register(
        &saga,
        quote!(Block(|__registry| {
            let _ = <#saga as __p::Saga>::SPEC;
            let ::core::option::Option::Some(__definition) = __registry.saga::<#saga>() else { return };
            #statements
        })),
    )
}

/// The methods with `marker`. Of the parameters that only some handlers get, these get `own`.
fn methods(
    block: &mut ItemImpl,
    marker: &'static str,
    message: Option<&'static str>,
    own: &str,
    report: &mut Report,
) -> Vec<(Handler, Attribute)> {
    let shape = Shape {
        marker,
        is_mutable: true,
        message,
        must_be_sync: None,
        context: "SagaCall",
        borrowed: Borrowed::Saga,
    };
    let mut handlers = handler::methods(block, &shape, report);
    for (handler, _) in &mut handlers {
        for (name, home) in
            [("EventContext", "saga_event_handler"), ("Rejection", "rejection_handler")]
        {
            if let Some(parameter) = handler.parameter_named(name).filter(|_| name != own) {
                report.error(parameter, format!("only a `#[{home}]` gets this; remove it"));
                handler.is_valid = false;
            }
        }
    }
    handlers
}

fn event_handlers(block: &mut ItemImpl, report: &mut Report) -> TokenStream {
    let mut statements = TokenStream::new();
    for (handler, marker) in
        methods(block, "saga_event_handler", Some("event"), "EventContext", report)
    {
        let Some(options) = report.try_options_of::<EventOptions>(&marker) else { continue };
        let Some(property) = &options.association_property else {
            report.error(
                &marker,
                "say which of the event's fields finds the saga: `association_property = order_id`",
            );
            continue;
        };
        let (event, field) = (&handler.message, property.unraw().to_string());
        let advice = format!("`{}` has no field `{field}`; name one of its fields", written(event));
        let value = field_text(event, &optional(Some(&field)), &fail_at(property.span(), &advice));
        let key = options.association_key.as_ref().map_or_else(|| field.clone(), LitStr::value);
        let is_init = options.init.is_present();
        let trigger = quote!(Event(__p::EventTrigger {
            event: __p::EventType::of::<#event>(),
            field: #field,
            key: #key,
            value: #value,
            is_init: #is_init,
        }));
        options.retry().validate(report);
        let retry = options.retry().generate();
        let message = Some(quote!(__context.event::<#event>()?));
        statements.extend(generate_registration(&handler, &trigger, message, options.end, &retry));
    }
    statements
}

fn deadline_handlers(block: &mut ItemImpl, report: &mut Report) -> TokenStream {
    let (mut statements, mut taken) = (TokenStream::new(), Vec::new());
    for (handler, marker) in methods(block, "deadline_handler", None, "", report) {
        let Some(options) = report.try_options_of::<DeadlineOptions>(&marker) else { continue };
        let Some(name) = &options.name else {
            report.error(&marker, "say which deadline: `name = \"timeout\"`");
            continue;
        };
        let key = format!("{} {}", handler.conditions, name.value());
        if taken.contains(&key) {
            report.error(name, "this deadline has a handler already; keep one");
        }
        taken.push(key);
        options.retry().validate(report);
        let retry = options.retry().generate();
        statements.extend(generate_registration(
            &handler,
            &quote!(Deadline(#name)),
            None,
            options.end,
            &retry,
        ));
    }
    statements
}

fn rejection_handlers(block: &mut ItemImpl, report: &mut Report) -> TokenStream {
    let mut handlers = methods(block, "rejection_handler", Some("command"), "Rejection", report);
    handler::reject_duplicates(&mut handlers, report);
    let mut statements = TokenStream::new();
    for (handler, marker) in handlers {
        let (options, command): (RejectionOptions, _) =
            (report.options_of(&marker), &handler.message);
        options.retry().validate(report);
        let retry = options.retry().generate();
        let trigger = quote!(Rejection(__p::CommandType::of::<#command>()));
        let message = Some(quote!(__context.command::<#command>()?));
        statements.extend(generate_registration(&handler, &trigger, message, options.end, &retry));
    }
    statements
}

fn generate_registration(
    handler: &Handler,
    trigger: &TokenStream,
    message: Option<TokenStream>,
    end: Flag,
    retry: &TokenStream,
) -> Option<TokenStream> {
    let Handler { owner, output, conditions, .. } = handler;
    let (info, ends, message) = (handler.info(), end.is_present(), message.into_iter());
    let call = handler.call(quote!(__state #(, #message)*));
    let step = handler.step(quote!(<#output as __p::Fallible>::into_outcome(#call)));
    handler.is_valid.then(|| {
        quote! {
            #conditions
            __definition.handlers.push(__p::SagaHandler {
                info: #info,
                trigger: __p::Trigger::#trigger,
                ends: #ends,
                retry: #retry,
                call: |__state, __context, __lent| {
                    let __state = __p::downcast_mut::<#owner>(__state)?;
                    #step
                },
            });
        }
    })
}
