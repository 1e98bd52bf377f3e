//! `#[stream_start_position]`

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Ident, ItemImpl, LitStr};

use crate::stream::{Identity, WithSource};
use crate::support::handler::{self, Handler, Shape};
use crate::support::{Parsed, Report, fail_at};

const SHAPE: Shape = Shape {
    marker: "stream_start_position",
    is_mutable: false,
    message: None,
    must_be_sync: None,
    context: "QueryContext",
    borrowed: None,
};

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Options {
    name: Option<LitStr>,
    stream_type: Option<Ident>,
}

pub type StartPosition = Handler<WithSource<Options>>;

pub fn parse(block: &mut ItemImpl) -> Vec<StartPosition> {
    handler::parse_methods(block, SHAPE, Parsed::from_marker)
}

pub fn validate(handlers: &mut Vec<StartPosition>, report: &mut Report) {
    handler::validate_signatures(handlers, report);
    let mut taken = Vec::new();
    handlers.retain(|handler| {
        let identity = identity(handler);
        if !handler.options.validate(report) || !identity.validate(&handler.marker, report) {
            return false;
        }
        let key = identity.generate().to_string();
        if taken.contains(&key) {
            report.error(&handler.marker, "this stream has a start position already; keep one");
            return false;
        }
        taken.push(key);
        handler.is_valid
    });
}

/// The statement that adds the handler to `__definition`.
pub fn generate(handler: &StartPosition) -> TokenStream {
    let Handler { marker, owner, output, .. } = handler;
    let identity = identity(handler).generate();
    let fail = fail_at(
        marker.meta.span(),
        "no `#[stream]` of this model has this `name` and `stream_type`; make them match one",
    );
    let info = handler.info();
    let call = handler.call(quote!(__model));
    let step = handler.step(quote!(<#output as __p::StartPosition>::into_outcome(#call)));
    quote! {
        {
            const __STREAM: (&str, __p::StreamType) = #identity;
            const _: () = if !__p::StreamSpec::any_is(<#owner as __p::ReadModel>::STREAMS, ::core::option::Option::Some(__STREAM.0), __STREAM.1) {
                #fail
            };
            __definition.start_positions.push(__p::StartPositionHandler {
                info: #info,
                name: __STREAM.0,
                stream_type: __STREAM.1,
                call: |__model, __context| {
                    let __model = __p::downcast::<#owner>(__model)?;
                    #step
                },
            });
        }
    }
}

fn identity(handler: &StartPosition) -> Identity<'_> {
    let WithSource { source, rest: Options { name, stream_type } } = &*handler.options;
    Identity { source, name, stream_type }
}
