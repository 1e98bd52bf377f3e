//! `#[query_handler]`

use crate::expose;
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::report::Report;
use crate::support::{fail_at, written};
use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemImpl;
use syn::spanned::Spanned;

const SHAPE: Shape = Shape {
    marker: "query_handler",
    is_mutable: false,
    message: Some("query"),
    must_be_sync: None,
    context: "QueryContext",
    borrowed: Borrowed::Connection,
};

/// A block's query handlers: the items that type their callers, and the statements that add them
/// to `__definition`.
pub fn expand_handlers(block: &mut ItemImpl, report: &mut Report) -> (TokenStream, TokenStream) {
    let mut handlers = handler::methods(block, &SHAPE, report);
    handler::reject_duplicates(&mut handlers, report);
    let (mut items, mut statements) = (
        quote!(
            use __p::NoQueryTarget as _;
        ),
        TokenStream::new(),
    );
    for (handler, marker) in &handlers {
        let options = report.arguments(marker);
        report.no_options(options, "`#[query_handler]` takes no options");
        let Handler { message, output, conditions, .. } = handler;
        items.extend(quote!(#conditions impl __d::AnsweredBy<__Handler, #output> for #message {}));
        if handler.is_valid {
            items.extend(generate_target_check(handler));
            statements.extend(generate_registration(handler));
        }
    }
    (items, statements)
}

fn generate_target_check(Handler { owner, message, conditions, .. }: &Handler) -> TokenStream {
    let advice = format!(
        "this model has a stream with `stream_type = Aggregate`, so `{}` needs `#[query]` and an `#[aggregate_id]` field",
        written(message)
    );
    let fail = fail_at(message.span(), &advice);
    quote! {
        #conditions
        const _: () = if __p::StreamSpec::any_is(<#owner as __p::ReadModel>::STREAMS, ::core::option::Option::None, __p::StreamType::Aggregate)
            && <__p::QueryProbe<#message>>::TARGET.is_none()
        {
            #fail
        };
    }
}

fn generate_registration(handler: &Handler) -> TokenStream {
    let Handler { owner, message, output, conditions, .. } = handler;
    let (info, call) = (handler.info(), handler.call(quote!(__model, __query)));
    let (borrow, encoder) = (handler.borrow(), expose::encoder(&quote!(#output)));
    let wire = cfg!(feature = "edge").then(|| quote! {
        #conditions
        if let ::core::option::Option::Some(__added) = __definition.query_handlers.last_mut() {
            __added.wire = ::core::option::Option::Some(__p::edge::exposure::WireQuery::boxed::<#message, #output>(#encoder));
        }
    });
    let step = handler.step(quote!(::core::result::Result::Ok(#call)));
    quote! {
        #conditions
        __definition.query_handlers.push(__p::QueryHandler::new::<#message, #output>(
            #info,
            <__p::QueryProbe<#message>>::TARGET,
            |__model, __query, __context, __lent| {
                let __model = __p::downcast::<#owner>(__model)?;
                #borrow
                #step
            },
        ));
        #wire
    }
}
