//! `#[event]`, `#[creation_event]` and `#[event_shape]`

use darling::FromMeta;
use darling::util::{PathList, SpannedValue};
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ItemStruct;
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use crate::message::{self, Form};
use crate::support::report::Report;
use crate::support::{fields, optional, register, source_hash};

const NAME_BYTES: usize = 255;
const LAST_VERSION: u32 = 10_000;

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    name: Option<syn::LitStr>,
    version: Option<SpannedValue<u32>>,
    #[darling(multiple)]
    alias: Vec<syn::LitStr>,
    java_class: Option<String>,
    expose: crate::expose::Expose,
    publishable: Option<SpannedValue<bool>>,
    skip_derive: PathList,
}

#[derive(Default, FromMeta)]
#[darling(default)]
struct ShapeOptions {
    skip_derive: PathList,
}

pub fn expand(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
    is_creation: bool,
) -> TokenStream {
    let hash = source_hash(quote!(#options #item));
    let options: Options = report.options(options);
    for name in options.name.iter().chain(&options.alias) {
        validate_name(&name.value(), name.span(), report);
    }
    if let Some(version) =
        options.version.filter(|version| !(1..=LAST_VERSION).contains(&**version))
    {
        report.error_at(
            version.span(),
            format!("an event's version is between 1 and {LAST_VERSION}"),
        );
    }
    if let Some(publishable) = options.publishable.filter(|_| options.expose.is_none()) {
        report.error_at(publishable.span(), "`publishable` is for an exposed event; add `expose`");
    }
    let id = fields::id(item, "aggregate_id", report);
    message::add(item, Form::Message, &options.skip_derive, report);
    let event = &item.ident;
    let name = options.name.map_or_else(|| event.unraw().to_string(), |name| name.value());
    let is_publishable = optional(options.publishable.map(|publishable| *publishable));
    let exposed = crate::expose::expand(
        options.expose,
        Some(&name),
        item,
        &quote!(event::<#event>(#is_publishable)),
        report,
    );
    let (version, aliases) = (options.version.map_or(1, |version| *version), options.alias);
    let (java_class, id_field) =
        (optional(options.java_class), optional(id.as_ref().map(|id| &id.name)));
    let id_type =
        id.as_ref().map_or_else(|| quote!(__p::NoId), |fields::Field { ty, .. }| quote!(#ty));
    let target = optional(id.map(|fields::Field { member, ty, .. }| quote_spanned!(ty.span()=> <#ty as __d::Id>::__target(&self.#member))));
    let (names, accessors) = (fields::names(item), fields::accessors(item));
    let registration = register(event, quote!(Event(__p::EventType::of::<#event>)));
    quote! {
        impl __d::Event for #event {
            const NAME: &'static str = #name;
            const OPTIONS: __p::EventOptions = __p::EventOptions {
                module: ::core::module_path!(),
                version: #version,
                aliases: &[#(#aliases),*],
                java_class: #java_class,
                is_creation: #is_creation,
                source_hash: #hash,
                fields: #names,
                id_field: #id_field,
            };

            fn __target(&self) -> ::core::option::Option<__p::Target> {
                #target
            }
        }
        impl __p::EventId<#id_type> for #event {}
        impl __d::Component for #event {}
        #accessors
        #exposed
        #registration
    }
}

pub fn expand_shape(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    let options: ShapeOptions = report.options(options);
    // An old event's struct can be kept as it was, marker included.
    fields::id(item, "aggregate_id", report);
    message::add(item, Form::Message, &options.skip_derive, report);
    TokenStream::new()
}

pub fn validate_name(name: &str, span: Span, report: &mut Report) {
    if name.is_empty()
        || name.len() > NAME_BYTES
        || name.starts_with('$')
        || name.contains(char::is_control)
    {
        let rule = format!(
            "an event's name has 1 to {NAME_BYTES} bytes, no control characters, and no `$` at its start"
        );
        report.error_at(span, rule);
    }
}
