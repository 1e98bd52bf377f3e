//! `#[event_processor]`, on a struct and on an `impl` block.
//!
//! Sagas and SQL read models run as processors too. They take their spec, and SQL read models their
//! handlers, from the modules here, so that an option means the same on all three.

pub mod handler;
pub mod lifecycle;
pub mod spec;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{ItemImpl, ItemStruct};

pub use self::handler::{event_handlers, field_text};
pub use self::lifecycle::lifecycle_handlers;
use self::spec::Spec;
use crate::stream::{self, Stream};
use crate::support::handler::Borrowed;
use crate::support::{Model, Parsed, Report, register};

pub struct Processor {
    spec: Parsed<Spec>,
    streams: Vec<Stream>,
}

impl Model<ItemStruct> for Processor {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        Self { spec: Parsed::from_tokens(options), streams: stream::parse(item) }
    }

    fn validate(&mut self, report: &mut Report) {
        // Both types have a `validate`: one for the options' syntax, and one for their values.
        Parsed::validate(&self.spec, report);
        spec::validate_streams(&mut self.streams, report);
        Spec::validate(&self.spec, report);
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let processor = &item.ident;
        let spec = self.spec.generate(processor, stream::generate_specs(&self.streams), false);
        let named_events = stream::generate_named_events(&self.streams);
        let registration = register(
            processor,
            quote!(Component(|__registry| {
                #[allow(unused_mut)]
                let mut __definition = __p::ProcessorDefinition::new::<#processor>(
                    <#processor as __p::EventProcessor>::SPEC,
                    || ::std::boxed::Box::new(<#processor as ::core::default::Default>::default()),
                );
                use __p::NoEvent as _;
                #named_events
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
