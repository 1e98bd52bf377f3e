//! The option `expose` of commands, queries and events.

use darling::util::Override;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{ItemStruct, LitStr};

use crate::message::wire;
use crate::support::{Report, register};

const NAME_BYTES: usize = 200;

/// `expose`, or `expose = "name.on.the.wire"`.
pub type Expose = Option<Override<LitStr>>;

pub fn validate(expose: &Expose, report: &mut Report) {
    let Some(Override::Explicit(name)) = expose else { return };
    let is_allowed = |c: char| c.is_alphanumeric() || "._-$:".contains(c);
    if !(1..=NAME_BYTES).contains(&name.value().len()) || !name.value().chars().all(is_allowed) {
        report.error(
            name,
            format!(
                "a name on the wire has 1 to {NAME_BYTES} bytes of letters, digits and `._-$:`"
            ),
        );
    }
}

/// `kind` is the call that makes the message's `ExposedKind`.
pub fn generate(
    expose: &Expose,
    default_name: &str,
    item: &ItemStruct,
    kind: TokenStream,
) -> Option<TokenStream> {
    let message = &item.ident;
    let name = match expose.as_ref()? {
        Override::Inherit => default_name.to_owned(),
        Override::Explicit(name) => name.value(),
    };
    let description = wire::describe(&item.clone().into());
    let exposure = quote!(Exposed(|| __p::edge::exposure::Exposure { name: #name, wire_type: || #description, kind: __p::edge::exposure::ExposedKind::#kind }));
    let registration = cfg!(feature = "edge").then(|| register(message, exposure));
    Some(quote! {
        impl __d::Exposed for #message {
            const WIRE_NAME: &'static str = #name;
        }
        const _: () = { #registration };
    })
}

/// An expression for the encoder of a type, if it has one.
pub fn encoder(ty: &TokenStream) -> TokenStream {
    quote!({
        use __p::edge::exposure::{Encodes as _, EncodesResult as _, Opaque as _};
        (&&&__p::edge::exposure::TraitProbe::<#ty>::IT).encoder()
    })
}
