//! The option `expose` of commands, queries and events.

use darling::util::Override;
use ident_case::RenameRule;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::{Attribute, Expr, ExprLit, Fields, ItemStruct, Lit, LitStr, Meta, Token};

use crate::support::derives::mentions;
use crate::support::handler::is_named;
use crate::support::item::conditions;
use crate::support::register;
use crate::support::report::Report;

const NAME_BYTES: usize = 200;

/// `expose`, or `expose = "name.on.the.wire"`.
pub type Expose = Option<Override<LitStr>>;

/// `kind` makes its `ExposedKind`. The name on the wire is `stored_name`, or else the struct's.
pub fn expand(
    expose: Expose,
    stored_name: Option<&str>,
    item: &ItemStruct,
    kind: &TokenStream,
    report: &mut Report,
) -> Option<TokenStream> {
    let message = &item.ident;
    let name = match expose? {
        Override::Inherit => stored_name.map_or_else(|| message.unraw().to_string(), str::to_owned),
        Override::Explicit(name) => {
            let is_allowed = |c: char| c.is_alphanumeric() || "._-$:".contains(c);
            if !(1..=NAME_BYTES).contains(&name.value().len())
                || !name.value().chars().all(is_allowed)
            {
                report.error(&name, format!("a name on the wire has 1 to {NAME_BYTES} bytes of letters, digits and `._-$:`"));
            }
            name.value()
        }
    };
    let schema = schema(item);
    let exposure = quote!(Exposed(|| __p::edge::exposure::Exposure { name: #name, schema: #schema, kind: __p::edge::exposure::ExposedKind::#kind }));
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
        (&&&__p::edge::exposure::Probe::<#ty>::IT).encoder()
    })
}

/// Field by field, so that a type with no schema of its own does not have to get one.
fn schema(item: &ItemStruct) -> TokenStream {
    let rule = serde_text(&item.attrs, "rename_all")
        .and_then(|rule| rule.parse().ok())
        .unwrap_or(RenameRule::None);
    let has = |attributes: &[Attribute], words: &[&str]| {
        words.iter().any(|word| mentions(attributes, "serde", word))
    };
    let fields = item
        .fields
        .iter()
        .filter(|field| !has(&field.attrs, &["skip", "skip_deserializing", "flatten"]));
    let fields = fields.map(|field| {
        let own = field.ident.as_ref().map(|name| rule.apply_to_field(name.unraw().to_string()));
        let (name, ty) = (serde_text(&field.attrs, "rename").or(own).unwrap_or_default(), &field.ty);
        let is_required = !is_named(ty, "Option") && !has(&field.attrs, &["default"]) && !has(&item.attrs, &["default"]);
        // An adapter may write anything, and a closure has no schema.
        let ty = if has(&field.attrs, &["with", "deserialize_with"]) { quote!(fn()) } else { quote!(#ty) };
        let conditions = conditions(&field.attrs);
        quote!(#conditions (#name, (&&__p::edge::exposure::Probe::<#ty>::IT).schema(__generator), #is_required))
    });
    let is_named = matches!(item.fields, Fields::Named(_));
    quote!(|__generator| {
        use __p::edge::exposure::{Describes as _, Opaque as _};
        __p::edge::exposure::struct_schema(#is_named, ::std::vec::Vec::from([#(#fields),*]))
    })
}

/// The text of `#[serde(key = "..")]`.
fn serde_text(attributes: &[Attribute], key: &str) -> Option<String> {
    let lists = attributes.iter().filter(|attribute| attribute.path().is_ident("serde"));
    let options = lists.filter_map(|list| {
        list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).ok()
    });
    options.flatten().find_map(|option| match option {
        Meta::NameValue(pair) if pair.path.is_ident(key) => match pair.value {
            Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text.value()),
            _ => None,
        },
        _ => None,
    })
}
