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

use self::handler::ProcessorHandler;
use self::lifecycle::LifecycleHandler;
use self::spec::Spec;
use crate::stream::{self, Stream};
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
        // `Parsed` checks the options' syntax, and `Spec` checks their values.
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

pub struct Block {
    options: Parsed<()>,
    events: Vec<ProcessorHandler>,
    resets: Vec<LifecycleHandler>,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        let advice = "options go on the struct's `#[event_processor]`, not on the block's";
        Self {
            options: Parsed::none(options, advice),
            events: handler::parse(block, None),
            resets: lifecycle::parse(block, "reset_handler", None),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        handler::validate(&mut self.events, report);
        lifecycle::validate(&mut self.resets, report);
    }

    fn generate(&self, block: &mut ItemImpl) -> TokenStream {
        let processor = &block.self_ty;
        let spec = quote!(<#processor as __p::EventProcessor>::SPEC);
        let events = self.events.iter().map(|event| handler::generate(event, &spec));
        let resets = self.resets.iter().map(lifecycle::generate);
        register(
            processor,
            quote!(Block(|__registry| {
                let _ = #spec;
                let ::core::option::Option::Some(__processor) = __registry.processor::<#processor>() else { return };
                #(#events)*
                #(#resets)*
            })),
        )
    }
}
