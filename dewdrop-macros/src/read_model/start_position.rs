//! `#[stream_start_position]`

use crate::stream::{Identity, WithSource};
use crate::support::Parsed;
use crate::support::fail_at;
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::report::Report;
use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Attribute, Ident, ItemImpl, LitStr};

const START_POSITION: Shape = Shape {
    marker: "stream_start_position",
    is_mutable: false,
    message: None,
    must_be_sync: None,
    context: "QueryContext",
    borrowed: Borrowed::None,
};

#[derive(Default, FromMeta)]
#[darling(default)]
struct StartOptions {
    name: Option<LitStr>,
    stream_type: Option<Ident>,
}

/// The statements that add a block's start positions to `__definition`.
pub fn expand_start_positions(block: &mut ItemImpl, report: &mut Report) -> TokenStream {
    let (mut statements, mut taken) = (TokenStream::new(), Vec::new());
    for (handler, marker) in handler::methods(block, &START_POSITION, report) {
        let options = Parsed::<WithSource<StartOptions>>::from_marker(&marker);
        let WithSource { source, rest: StartOptions { name, stream_type } } = &*options;
        let identity = Identity { source, name, stream_type };
        if !options.validate(report) || !identity.validate(&marker, report) {
            continue;
        }
        let identity = identity.generate();
        let key = format!("{} {identity}", handler.conditions);
        if taken.contains(&key) {
            report.error(&marker, "this stream has a start position already; keep one");
        } else if handler.is_valid {
            statements.extend(generate_registration(&handler, &marker, &identity));
        }
        taken.push(key);
    }
    statements
}

fn generate_registration(
    handler: &Handler,
    marker: &Attribute,
    identity: &TokenStream,
) -> TokenStream {
    let Handler { owner, output, conditions, .. } = handler;
    let fail = fail_at(
        marker.meta.span(),
        "no `#[stream]` of this model has this `name` and `stream_type`; make them match one",
    );
    let (info, call) = (handler.info(), handler.call(quote!(__model)));
    let step = handler.step(quote!(<#output as __p::StartPosition>::into_outcome(#call)));
    quote! {
        #conditions
        {
            const STREAM: (&str, __p::StreamType) = #identity;
            const _: () = if !__p::StreamSpec::any_is(<#owner as __p::ReadModel>::STREAMS, ::core::option::Option::Some(STREAM.0), STREAM.1) {
                #fail
            };
            __definition.start_positions.push(__p::StartPositionHandler {
                info: #info,
                name: STREAM.0,
                stream_type: STREAM.1,
                call: |__model, __context| {
                    let __model = __p::downcast::<#owner>(__model)?;
                    #step
                },
            });
        }
    }
}
