//! `#[event]`, `#[creation_event]` and `#[event_shape]`

use darling::FromMeta;
use darling::util::{PathList, SpannedValue};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{ItemStruct, LitStr};

use crate::expose::{self, Expose};
use crate::message::{self, Derives, rules};
use crate::support::fields::{self, Field, IdField};
use crate::support::{Model, Parsed, Report, optional, register, source_hash, token_hash};
use crate::tag::{self, Tag};

const NAME_BYTES: usize = 255;
const LAST_VERSION: u32 = 10_000;

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    name: Option<LitStr>,
    version: Option<SpannedValue<u32>>,
    #[darling(multiple)]
    alias: Vec<LitStr>,
    java_class: Option<String>,
    expose: Expose,
    publishable: Option<SpannedValue<bool>>,
    skip_derive: PathList,
}

pub struct Event<const IS_CREATION: bool> {
    hash: TokenStream,
    token_hash: TokenStream,
    options: Parsed<Options>,
    id: IdField,
    tags: Vec<Tag>,
}

impl<const IS_CREATION: bool> Model<ItemStruct> for Event<IS_CREATION> {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        Self {
            hash: source_hash(quote!(#options #item)),
            token_hash: token_hash(quote!(#IS_CREATION (#options) #item)),
            options: Parsed::from_tokens(options),
            id: IdField::parse(item, "aggregate_id"),
            tags: tag::parse(item),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        let Self { options, id, tags, .. } = self;
        options.validate(report);
        for name in options.name.iter().chain(&options.alias) {
            validate_name("an event", name, report);
        }
        if let Some(version) =
            options.version.filter(|version| !(1..=LAST_VERSION).contains(&**version))
        {
            let advice = format!("an event's version is between 1 and {LAST_VERSION}");
            report.error_at(version.span(), advice);
        }
        if let Some(publishable) = options.publishable.filter(|_| options.expose.is_none()) {
            report.error_at(
                publishable.span(),
                "`publishable` is for an exposed event; add `expose`",
            );
        }
        id.validate(report);
        tag::validate_on_event(tags, report);
        Derives::Message.validate(&options.skip_derive, report);
        expose::validate(&options.expose, report);
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let Self { hash, token_hash, options, .. } = self;
        Derives::Message.generate(&options.skip_derive, &mut item.attrs);
        let event = &item.ident;
        let name = options.name.as_ref().map_or_else(|| event.unraw().to_string(), LitStr::value);
        let version = options.version.map_or(1, |version| *version);
        let aliases = &options.alias;
        let java_class = optional(options.java_class.as_ref());
        let names = fields::names(item);
        let unread = message::fields_with(item, &["skip_deserializing"], "");
        let defaulted = message::fields_with(item, &["default"], "");
        let renamed = message::renamed_fields(item);
        let adapted = message::fields_with(item, message::ADAPTERS, "");
        let id = self.id.get();
        let id_field = optional(id.map(|id| &id.name));
        let id_type = id.map_or_else(|| quote!(__p::NoId), |Field { ty, .. }| quote!(#ty));
        let target = optional(id.map(|Field { member, ty, .. }| quote_spanned!(ty.span()=> <#ty as __d::Id>::__target(&self.#member))));
        let tags = tag::generate_on_event(&self.tags, item);
        let accessors = fields::accessors(item);
        let is_publishable = optional(options.publishable.map(|publishable| *publishable));
        let kind = quote!(event::<#event>(#is_publishable));
        let rules = (cfg!(feature = "edge") && options.expose.is_some()).then(|| {
            let (_, inner) = rules::check_value_objects(&mut item.clone().into());
            quote!(impl __p::edge::exposure::EventRules for #event { fn broken_rules(&self) -> __d::Validator #inner })
        });
        let exposed = expose::generate(&options.expose, &name, item, kind);
        let registration = register(event, quote!(Event(__p::EventType::of::<#event>)));
        quote! {
            impl __d::Event for #event {
                const NAME: &'static str = #name;
                const OPTIONS: __p::EventOptions = __p::EventOptions {
                    module: ::core::module_path!(),
                    version: #version,
                    aliases: &[#(#aliases),*],
                    java_class: #java_class,
                    is_creation: #IS_CREATION,
                    source_hash: #hash,
                    token_hash: #token_hash,
                    fields: #names,
                    unread_fields: #unread,
                    defaulted_fields: #defaulted,
                    renamed_fields: #renamed,
                    adapted_fields: #adapted,
                    id_field: #id_field,
                    tags: #tags,
                };

                fn __target(&self) -> ::core::option::Option<__p::Target> {
                    #target
                }
            }
            impl __p::EventId<#id_type> for #event {}
            impl __d::Component for #event {}
            #accessors
            #exposed
            #rules
            #registration
        }
    }
}

/// `what` is the kind of message, with its article.
pub fn validate_name(what: &str, literal: &LitStr, report: &mut Report) {
    let name = literal.value();
    if name.is_empty()
        || name.len() > NAME_BYTES
        || name.starts_with('$')
        || name.contains(char::is_control)
    {
        let rule = format!(
            "{what}'s name has 1 to {NAME_BYTES} bytes, no control characters, and no `$` at its start"
        );
        report.error_at(literal.span(), rule);
    }
}

#[derive(Default, FromMeta)]
#[darling(default)]
struct ShapeOptions {
    skip_derive: PathList,
}

pub struct EventShape {
    options: Parsed<ShapeOptions>,
    /// Accepted so that an old event's struct can be kept as it was, marker included.
    id: IdField,
}

impl Model<ItemStruct> for EventShape {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        // Tags are read from the upcast event, so an old shape's mean nothing.
        tag::parse(item);
        Self { options: Parsed::from_tokens(options), id: IdField::parse(item, "aggregate_id") }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        self.id.validate(report);
        Derives::Message.validate(&self.options.skip_derive, report);
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        Derives::Message.generate(&self.options.skip_derive, &mut item.attrs);
        TokenStream::new()
    }
}
