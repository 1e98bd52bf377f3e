//! `#[upcaster]`

use darling::FromMeta;
use darling::util::SpannedValue;
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{FnArg, ItemFn, Path, ReturnType, Signature, Type, parse_quote};

use crate::support::{Model, Parsed, Report, fail_at, register, source_hash, token_hash, written};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    event: Option<Path>,
    from: Option<SpannedValue<u32>>,
}

pub struct Upcaster {
    options: Parsed<Options>,
    signature: Signature,
    /// The old payload's type, if the signature is an upcaster's.
    old: Option<Type>,
}

impl Model<ItemFn> for Upcaster {
    fn parse(options: TokenStream, item: &mut ItemFn) -> Self {
        let signature = item.sig.clone();
        let is_plain = signature.asyncness.is_none()
            && signature.generics.params.is_empty()
            && signature.inputs.len() == 1;
        let old = match (signature.inputs.first(), &signature.output) {
            (Some(FnArg::Typed(old)), ReturnType::Type(..)) if is_plain => Some((*old.ty).clone()),
            _ => None,
        };
        let old = old.filter(|old| !matches!(old, Type::Reference(_)));
        Self { options: Parsed::from_tokens(options), signature, old }
    }

    fn validate(&mut self, report: &mut Report) {
        if !self.options.validate(report) {
            return;
        }
        if self.options.event.is_none() || self.options.from.is_none() {
            let advice = "say what this upcasts: `#[upcaster(event = TheEvent, from = 1)]`";
            report.error_at(Span::call_site(), advice);
        } else if self.old.is_none() {
            report.error(&self.signature, "an upcaster is a plain function from the old payload, by value, to the new: `fn up(old: Old) -> New`");
        }
    }

    fn generate(&self, item: &mut ItemFn) -> TokenStream {
        let Options { event, from } = &*self.options;
        let (Some(event), Some(from), Some(old)) = (event, from, &self.old) else {
            return TokenStream::new();
        };
        let hash = source_hash(&item);
        let token_hash = token_hash(&item);
        item.attrs.push(parse_quote!(#[allow(clippy::needless_pass_by_value)]));
        let name = &self.signature.ident;
        let label = name.to_string();
        let version = **from;
        let advice = format!(
            "`from` is at least 1 and below the version of `{}`; raise that with `#[event(version = ..)]`",
            written(event)
        );
        let fail = fail_at(from.span(), &advice);
        let inferred = quote_spanned!(self.signature.output.span()=> _);
        register(
            event,
            quote!(Function(|__registry| {
                use __p::PlainUpcast as _;
                const __VERSIONS: (u32, u32) = match <#event as __d::Event>::OPTIONS.version {
                    __current if #version >= 1 && #version < __current => (#version, __current),
                    _ => #fail,
                };
                __registry.upcasters.push(__p::Upcaster::new::<#event, #old, #inferred>(
                    ::core::concat!(::core::module_path!(), "::", #label),
                    __VERSIONS,
                    (#hash, #token_hash),
                    |__old| {
                        use __p::{ErrorHoldsStd as _, ErrorIsPlain as _, ErrorIsStd as _};
                        let __new = #name(__old);
                        let __probe = __p::ErrorProbe::of(&__new);
                        __p::Upcast(__new).into_result(|| (&&&__probe).register())
                    },
                ));
            })),
        )
    }
}
