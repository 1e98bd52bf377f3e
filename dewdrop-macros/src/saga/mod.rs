//! `#[saga]`: here on the struct, and in `block` on an `impl` block.
//!
//! A saga runs as a processor, so its options and streams pass the same checks as a processor's.

mod block;

use darling::FromMeta;
use darling::util::{PathList, SpannedValue};
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Ident, ItemStruct, LitStr};

pub use self::block::Block;
use crate::message::Derives;
use crate::processor::spec::{self, Spec};
use crate::stream::{self, Stream};
use crate::support::{Model, Parsed, Report, register};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    name: Option<LitStr>,
    segments: Option<SpannedValue<u32>>,
    start: Option<Ident>,
    skip_derive: PathList,
}

pub struct Saga {
    options: Parsed<Options>,
    spec: Spec,
    streams: Vec<Stream>,
}

impl Model<ItemStruct> for Saga {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        let options = Parsed::<Options>::from_tokens(options);
        let spec = Spec {
            name: options.name.clone(),
            segments: options.segments,
            start: options.start.clone(),
            sequence_by: None,
        };
        Self { options, spec, streams: stream::parse(item) }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        spec::validate_streams(&mut self.streams, report);
        Derives::State.validate(&self.options.skip_derive, report);
        self.spec.validate(report);
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        Derives::State.generate(&self.options.skip_derive, &mut item.attrs);
        let saga = &item.ident;
        let spec = self.spec.generate(saga, stream::generate_specs(&self.streams), false);
        let named_events = stream::generate_named_events(&self.streams);
        let registration = register(
            saga,
            quote!(Component(|__registry| {
                #[allow(unused_mut)]
                let mut __definition = __p::SagaDefinition::new::<#saga>(
                    || ::std::boxed::Box::new(<#saga as ::core::default::Default>::default()),
                );
                use __p::NoEvent as _;
                #named_events
                __registry.sagas.push(__definition);
            })),
        );
        quote! {
            impl __p::Saga for #saga {
                const SPEC: __p::ProcessorSpec = #spec;
            }
            impl __d::Component for #saga {}
            #registration
        }
    }
}
