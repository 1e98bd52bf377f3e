//! What the attributes share: the stages, errors, and the models of options, fields and handlers.
//!
//! Generated code reaches Dewdrop through `__d` and `__p`, which [`scope`] defines, so it compiles
//! whatever the user has imported and whatever name the user's manifest gives the crate.

mod conditions;
pub mod duration;
pub mod fields;
pub mod handler;
pub mod item;
pub mod markers;
mod model;
pub mod model_impls;
mod options;
mod report;
mod source_hash;
mod token_hash;
mod unparsed;

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::Ident;

pub use self::model::{Code, Model};
pub use self::options::{Flag, Parsed};
pub use self::report::{Report, placeholder};
pub use self::source_hash::source_hash;
pub use self::token_hash::token_hash;

/// The name under which the user's manifest has `dewdrop`.
pub fn dewdrop_name() -> Ident {
    let name = match crate_name("dewdrop") {
        Ok(FoundCrate::Name(name)) => name,
        // Dewdrop's own tests, or a build with no manifest to read.
        Ok(FoundCrate::Itself) | Err(_) => "dewdrop".to_owned(),
    };
    Ident::new(&name, Span::call_site())
}

/// Wraps generated items in an anonymous scope, where `__d` is `dewdrop` and `__p` is `__private`.
pub fn scope(items: TokenStream) -> TokenStream {
    let dewdrop = dewdrop_name();
    // Tokens that carry the user's spans would otherwise be linted as the user's.
    quote! {
        #[allow(deprecated, unreachable_pub, unused_imports, unused_qualifications, missing_debug_implementations)]
        #[allow(clippy::all, clippy::pedantic, clippy::nursery)]
        const _: () = {
            use ::#dewdrop::{self as __d, __private as __p};
            #items
        };
    }
}

/// A registration for `start()` to find. `role` is a variant of `Role`, with its function.
pub fn register(owner: impl ToTokens, role: TokenStream) -> TokenStream {
    quote! {
        #[__p::linkme::distributed_slice(__p::REGISTRATIONS)]
        #[linkme(crate = __p::linkme)]
        static __REGISTRATION: __p::Registration = __p::Registration {
            module: ::core::module_path!(),
            line: ::core::line!(),
            owner: ::core::any::TypeId::of::<#owner>(),
            role: __p::Role::#role,
        };
    }
}

/// As [`register`], beside the `items` that implement `HandledBy` or `AnsweredBy`.
pub fn register_handlers(
    owner: impl ToTokens,
    role: TokenStream,
    items: TokenStream,
) -> TokenStream {
    let registration = register(owner, role);
    // With the local `__Handler` among a trait's parameters, the orphan rule lets the trait be
    // implemented for another crate's message.
    quote! {
        #[allow(dead_code)]
        pub struct __Handler;
        #items
        #registration
    }
}

/// A compile-time panic whose error underlines `span`.
pub fn fail_at(span: Span, message: &str) -> TokenStream {
    quote_spanned!(span=> ::core::panic!("{}", #message))
}

/// Source as a person would write it, for error messages.
pub fn written(source: impl ToTokens) -> String {
    source.to_token_stream().to_string().replace(' ', "")
}

pub fn optional(value: Option<impl ToTokens>) -> TokenStream {
    match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    }
}
