//! `#[saga]` and its handlers.

mod block;

use darling::FromMeta;
use darling::util::{PathList, SpannedValue};
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Ident, ItemStruct, LitStr};

pub use self::block::expand_block;
use crate::message::Derives;
use crate::processor::{self};
use crate::support::register;
use crate::support::report::Report;

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    name: Option<LitStr>,
    segments: Option<SpannedValue<u32>>,
    start: Option<Ident>,
    skip_derive: PathList,
}

pub fn expand_struct(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    let Options { name, segments, start, skip_derive } = report.options(options);
    let (streams, named) = processor::streams(item, report);
    Derives::State.validate(&skip_derive, report);
    Derives::State.generate(&skip_derive, item);
    let saga = &item.ident;
    let spec = processor::Options { name, segments, start, sequence_by: None }
        .spec(saga, &streams, false, report);
    let registration = register(
        saga,
        quote!(Component(|__registry| {
            #[allow(unused_mut)]
            let mut __definition = __p::SagaDefinition::new::<#saga>(
                || ::std::boxed::Box::new(<#saga as ::core::default::Default>::default()),
            );
            #named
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
