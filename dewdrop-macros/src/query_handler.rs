//! `#[query_handler]`

use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemImpl;
use syn::spanned::Spanned;

use crate::expose;
use crate::message::wire;
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::{Code, Parsed, Report, fail_at, written};

const SHAPE: Shape = Shape {
    marker: "query_handler",
    is_mutable: false,
    message: Some("query"),
    must_be_sync: None,
    context: "QueryContext",
    borrowed: Some(Borrowed::Connection),
};

pub type QueryHandler = Handler<()>;

pub fn parse(block: &mut ItemImpl) -> Vec<QueryHandler> {
    handler::parse_methods(block, SHAPE, Parsed::none_on)
}

pub fn validate(handlers: &mut Vec<QueryHandler>, report: &mut Report) {
    handler::validate_signatures(handlers, report);
    handler::reject_duplicates(handlers, report);
    for handler in handlers {
        handler.options.validate(report);
    }
}

pub fn generate(handlers: &[QueryHandler]) -> Code {
    let mut code = Code::default();
    code.items.extend(quote! { use __p::{NoQueryRules as _, NoQueryTarget as _}; });
    for handler @ Handler { message, output, .. } in handlers {
        // An invalid handler gets this impl too, or each of its callers would get an error.
        code.items.extend(quote!(impl __d::AnsweredBy<__Handler, #output> for #message {}));
        if handler.is_valid {
            code.items.extend(generate_target_check(handler));
            code.statements.extend(generate_registration(handler));
        }
    }
    code
}

fn generate_target_check(Handler { owner, message, .. }: &QueryHandler) -> TokenStream {
    let advice = format!(
        "this model has a stream with `stream_type = Aggregate`, so `{}` needs `#[query]` and an `#[aggregate_id]` field",
        written(message)
    );
    let fail = fail_at(message.span(), &advice);
    quote! {
        const _: () = if __p::StreamSpec::any_is(<#owner as __p::ReadModel>::STREAMS, ::core::option::Option::None, __p::StreamType::Aggregate)
            && <__p::QueryProbe<#message>>::TARGET.is_none()
        {
            #fail
        };
    }
}

fn generate_registration(handler: &QueryHandler) -> TokenStream {
    let Handler { owner, message, output, .. } = handler;
    let info = handler.info();
    let call = handler.call(quote!(__model, __query));
    let borrow = handler.borrow();
    let encoder = expose::encoder(&quote!(#output));
    let schema = wire::result_schema(&quote!(#output));
    let wire = cfg!(feature = "edge").then(|| quote! {
        if let ::core::option::Option::Some(__added) = __definition.query_handlers.last_mut() {
            __added.wire = ::core::option::Option::Some(__p::edge::exposure::WireQuery::boxed::<#message, #output>(#encoder, #schema));
        }
    });
    let step = handler.step(quote!(::core::result::Result::Ok(#call)));
    quote! {
        __definition.query_handlers.push(__p::QueryHandler::new::<#message, #output>(
            #info,
            <__p::QueryProbe<#message>>::TARGET,
            <__p::QueryProbe<#message>>::RULES,
            |__model, __query, __context, __lent| {
                let __model = __p::downcast::<#owner>(__model)?;
                #borrow
                #step
            },
        ));
        #wire
    }
}
