//! `#[upcaster]`

use darling::FromMeta;
use darling::util::SpannedValue;
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{FnArg, ItemFn, Path, ReturnType, Type, parse_quote};

use crate::support::report::Report;
use crate::support::{fail_at, register, source_hash, written};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    event: Option<Path>,
    from: Option<SpannedValue<u32>>,
}

pub fn expand(options: TokenStream, item: &mut ItemFn, report: &mut Report) -> TokenStream {
    let Options { event: Some(event), from: Some(from) } = report.options(options) else {
        if !report.has_errors() {
            report.error_at(
                Span::call_site(),
                "say what this upcasts: `#[upcaster(event = TheEvent, from = 1)]`",
            );
        }
        return TokenStream::new();
    };
    let signature = &item.sig;
    let is_plain = signature.asyncness.is_none()
        && signature.generics.params.is_empty()
        && signature.inputs.len() == 1;
    let old = match (signature.inputs.first(), &signature.output) {
        (Some(FnArg::Typed(old)), ReturnType::Type(..))
            if is_plain && !matches!(*old.ty, Type::Reference(_)) =>
        {
            &old.ty
        }
        _ => {
            report.error(signature, "an upcaster is a plain function from the old payload, by value, to the new: `fn up(old: Old) -> New`");
            return TokenStream::new();
        }
    };
    let (name, version, hash) = (&signature.ident, *from, source_hash(quote!(#item)));
    let label = name.to_string();
    let advice = format!(
        "`from` is at least 1 and below the version of `{}`; raise that with `#[event(version = ..)]`",
        written(&event)
    );
    let fail = fail_at(from.span(), &advice);
    let inferred = quote_spanned!(signature.output.span()=> _);
    let registration = register(
        &event,
        quote!(Function(|__registry| {
            use __p::PlainUpcast as _;
            const VERSIONS: (u32, u32) = match <#event as __d::Event>::OPTIONS.version {
                __current if #version >= 1 && #version < __current => (#version, __current),
                _ => #fail,
            };
            __registry.upcasters.push(__p::Upcaster::new::<#event, #old, #inferred>(
                ::core::concat!(::core::module_path!(), "::", #label),
                VERSIONS,
                #hash,
                |__old| __p::Upcast(#name(__old)).into_result(),
            ));
        })),
    );
    item.attrs.push(parse_quote!(#[allow(clippy::needless_pass_by_value)]));
    registration
}
