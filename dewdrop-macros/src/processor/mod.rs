//! `#[event_processor]`, and the handlers that it shares with SQL read models.

mod handler;
mod lifecycle;
mod spec;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{ItemImpl, ItemStruct};

pub use self::handler::{event_handlers, field_text};
pub use self::lifecycle::lifecycle_handlers;
pub use self::spec::{Options, streams};
use crate::support::handler::Borrowed;
use crate::support::register;
use crate::support::report::Report;

pub fn expand_struct(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    let options: Options = report.options(options);
    let (streams, named) = streams(item, report);
    let processor = &item.ident;
    let spec = options.spec(processor, &streams, false, report);
    let registration = register(
        processor,
        quote!(Component(|__registry| {
            #[allow(unused_mut)]
            let mut __definition = __p::ProcessorDefinition::new::<#processor>(
                <#processor as __p::EventProcessor>::SPEC,
                || ::std::boxed::Box::new(<#processor as ::core::default::Default>::default()),
            );
            #named
            __registry.processors.push(__definition);
        })),
    );
    quote! {
        impl __p::EventProcessor for #processor {
            const SPEC: __p::ProcessorSpec = #spec;
        }
        impl __d::Component for #processor {}
        #registration
    }
}

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    report
        .no_options(options, "options go on the struct's `#[event_processor]`, not on the block's");
    let processor = block.self_ty.clone();
    let spec = quote!(<#processor as __p::EventProcessor>::SPEC);
    let mut statements = event_handlers(block, &spec, Borrowed::None, report);
    statements.extend(lifecycle_handlers(block, "reset_handler", Borrowed::None, report));
    register(
        &processor,
        quote!(Block(|__registry| {
            let _ = #spec;
            let ::core::option::Option::Some(__processor) = __registry.processor::<#processor>() else { return };
            #statements
        })),
    )
}
