//! `#[saga]` on an `impl` block, with its handlers of events, deadlines and rejections.

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Ident, ItemImpl, LitStr};

use crate::processor::handler::field_text;
use crate::retry::{Retry, options_with_retry};
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::{Flag, Model, Parsed, Report, fail_at, optional, register, written};

/// The parameter types that only one kind of handler gets, each with that kind's marker.
const RESTRICTED_PARAMS: [(&str, &str); 2] =
    [("EventContext", "saga_event_handler"), ("Rejection", "rejection_handler")];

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

pub struct Block {
    options: Parsed<()>,
    events: Vec<Handler<EventOptions>>,
    deadlines: Vec<Handler<DeadlineOptions>>,
    rejections: Vec<Handler<RejectionOptions>>,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        let advice = "options go on the struct's `#[saga]`, not on the block's";
        Self {
            options: Parsed::none(options, advice),
            events: parse_handlers(block, "saga_event_handler", Some("event")),
            deadlines: parse_handlers(block, "deadline_handler", None),
            rejections: parse_handlers(block, "rejection_handler", Some("command")),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        validate_events(&mut self.events, report);
        validate_deadlines(&mut self.deadlines, report);
        validate_rejections(&mut self.rejections, report);
    }

    fn generate(&self, block: &mut ItemImpl) -> TokenStream {
        let saga = &block.self_ty;
        let events = self.events.iter().filter_map(generate_event);
        let deadlines = self.deadlines.iter().filter_map(generate_deadline);
        let rejections = self.rejections.iter().filter_map(generate_rejection);
        register(
            saga,
            quote!(Block(|__registry| {
                let _ = <#saga as __p::Saga>::SPEC;
                let ::core::option::Option::Some(__definition) = __registry.saga::<#saga>() else { return };
                #(#events)*
                #(#deadlines)*
                #(#rejections)*
            })),
        )
    }
}

fn parse_handlers<O: FromMeta + Default>(
    block: &mut ItemImpl,
    marker: &'static str,
    message: Option<&'static str>,
) -> Vec<Handler<O>> {
    let shape = Shape {
        marker,
        is_mutable: true,
        message,
        must_be_sync: None,
        context: "SagaCall",
        borrowed: Some(Borrowed::Saga),
    };
    handler::parse_methods(block, shape, Parsed::from_marker)
}

fn validate_signatures<O>(handlers: &mut Vec<Handler<O>>, report: &mut Report) {
    handler::validate_signatures(handlers, report);
    for handler in handlers {
        for (name, marker) in RESTRICTED_PARAMS {
            let param = handler.params.iter().find(|param| handler::is_named(&param.ty, name));
            if let Some(param) = param.filter(|_| marker != handler.shape.marker) {
                report.error(&param.ty, format!("only a `#[{marker}]` gets this; remove it"));
                handler.is_valid = false;
            }
        }
    }
}

fn validate_events(handlers: &mut Vec<Handler<EventOptions>>, report: &mut Report) {
    validate_signatures(handlers, report);
    for Handler { marker, options, .. } in handlers {
        if options.validate(report) && options.association_property.is_none() {
            report.error(
                marker,
                "say which of the event's fields finds the saga: `association_property = order_id`",
            );
            continue;
        }
        options.retry().validate(report);
    }
}

fn validate_deadlines(handlers: &mut Vec<Handler<DeadlineOptions>>, report: &mut Report) {
    validate_signatures(handlers, report);
    let mut taken = Vec::new();
    for Handler { marker, options, .. } in handlers {
        if !options.validate(report) {
            continue;
        }
        let Some(name) = &options.name else {
            report.error(marker, "say which deadline: `name = \"timeout\"`");
            continue;
        };
        let key = name.value();
        if taken.contains(&key) {
            report.error(name, "this deadline has a handler already; keep one");
        }
        taken.push(key);
        options.retry().validate(report);
    }
}

fn validate_rejections(handlers: &mut Vec<Handler<RejectionOptions>>, report: &mut Report) {
    validate_signatures(handlers, report);
    handler::reject_duplicates(handlers, report);
    for Handler { options, .. } in handlers {
        options.validate(report);
        options.retry().validate(report);
    }
}

fn generate_event(handler: &Handler<EventOptions>) -> Option<TokenStream> {
    let Handler { options, message: event, .. } = handler;
    let property = options.association_property.as_ref()?;
    let field = property.unraw().to_string();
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
    let arguments = quote!(__state, __context.event::<#event>()?);
    generate_handler(handler, trigger, arguments, options.end, options.retry())
}

fn generate_deadline(handler: &Handler<DeadlineOptions>) -> Option<TokenStream> {
    let options = &handler.options;
    let name = options.name.as_ref()?;
    let trigger = quote!(Deadline(#name));
    generate_handler(handler, trigger, quote!(__state), options.end, options.retry())
}

fn generate_rejection(handler: &Handler<RejectionOptions>) -> Option<TokenStream> {
    let Handler { options, message: command, .. } = handler;
    let trigger = quote!(Rejection(__p::CommandType::of::<#command>()));
    let arguments = quote!(__state, __context.command::<#command>()?);
    generate_handler(handler, trigger, arguments, options.end, options.retry())
}

/// The statement that adds a valid handler to `__definition`.
fn generate_handler<O>(
    handler: &Handler<O>,
    trigger: TokenStream,
    arguments: TokenStream,
    end: Flag,
    retry: Retry,
) -> Option<TokenStream> {
    let Handler { owner, output, .. } = handler;
    let info = handler.info();
    let ends = end.is_present();
    let retry = retry.generate();
    let call = handler.call(arguments);
    let step = handler.step(quote!(<#output as __p::Fallible>::into_outcome(#call)));
    handler.is_valid.then(|| {
        quote! {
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
