//! `#[aggregate]`

use darling::FromMeta;
use darling::util::{Flag, PathList, SpannedValue};
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{ImplItem, ItemImpl, ItemStruct, LitStr, Type};

use crate::event_handler::{self, EventHandler};
use crate::message::{self, Form};
use crate::support::item::is_named;
use crate::support::report::{Report, placeholder};
use crate::support::{fields, optional, register, source_hash};
use crate::{command_handler, entity};

const NAME_BYTES: usize = 128;

pub const PURE: &str = "it runs again on every load, so it only changes state";

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    name: Option<LitStr>,
    java_class: Option<String>,
    ignore_unknown_events: Flag,
    snapshot_every: Option<SpannedValue<u64>>,
    snapshot_version: Option<SpannedValue<u64>>,
    skip_derive: PathList,
}

pub fn expand_struct(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    let options: Options = report.options(options);
    let aggregate = item.ident.clone();
    let (name, name_span) = options.name.as_ref().map_or_else(
        || (aggregate.unraw().to_string(), aggregate.span()),
        |name| (name.value(), name.span()),
    );
    check_name(&name, name_span, report);
    let snapshots = snapshots(&options, item, report);
    let (members, member_hashes) = entity::expand_members(item, report);
    let (id_type, id_field, id_place) = match fields::id(item, "aggregate_id", report) {
        Some(fields::Field { member, name, ty, .. }) => {
            (quote!(#ty), name, quote!(__state.#member))
        }
        None => {
            let error = placeholder(
                aggregate.span(),
                "an aggregate needs `#[aggregate_id]` on the field that holds its id",
            );
            (fields::likely_id_type(item), String::new(), error)
        }
    };
    let (java_class, ignores_unknown) =
        (optional(options.java_class), options.ignore_unknown_events.is_present());
    let registration = register(
        &aggregate,
        quote!(Component(|__registry| {
            let mut __definition = __p::AggregateDefinition::new::<#aggregate>(#id_field);
            __definition.java_class = #java_class;
            __definition.ignores_unknown_events = #ignores_unknown;
            #snapshots
            #member_hashes
            __registry.aggregates.push(__definition);
        })),
    );
    quote! {
        impl __d::Aggregate for #aggregate {
            type Id = #id_type;
            const NAME: &'static str = #name;

            fn with_id(__id: Self::Id) -> Self {
                let mut __state = <#aggregate as ::core::default::Default>::default();
                #id_place = __id;
                __state
            }

            fn aggregate_id(&self) -> &Self::Id {
                let __state = self;
                &#id_place
            }
        }
        impl __p::StreamSource for #aggregate {
            const STREAM: (&'static str, __p::StreamType) = (#name, __p::StreamType::Category);
        }
        impl __d::Component for #aggregate {}
        #members
        #registration
    }
}

fn snapshots(options: &Options, item: &mut ItemStruct, report: &mut Report) -> Option<TokenStream> {
    let Some(every) = options.snapshot_every else {
        if let Some(version) = options.snapshot_version {
            report.error_at(
                version.span(),
                "`snapshot_version` needs `snapshot_every = ..` beside it",
            );
        }
        return None;
    };
    if *every == 0 {
        report.error_at(
            every.span(),
            "`snapshot_every` is at least 1; leave it out for no snapshots",
        );
    }
    let version = options.snapshot_version.map_or(0, |version| *version);
    let (aggregate, every, hash) =
        (item.ident.clone(), *every, source_hash(quote!(#version #item)));
    message::add(item, Form::State, &options.skip_derive, report);
    Some(quote! {
        __definition.snapshot::<#aggregate>(#every);
        __definition.depend_on(#hash);
    })
}

fn check_name(name: &str, span: Span, report: &mut Report) {
    if name.contains('-') {
        return report.error_at(span, dash_advice(name));
    }
    let is_plain = name.starts_with(char::is_alphabetic)
        && name.chars().all(|c| c.is_alphanumeric() || c == '_');
    if !is_plain || name.len() > NAME_BYTES {
        report.error_at(span, format!("an aggregate's name is a letter, then letters, digits and `_`, up to {NAME_BYTES} bytes"));
    }
}

pub fn dash_advice(name: &str) -> String {
    format!(
        "a stream's category ends at its first dash, so a name cannot hold one; write `{}`",
        name.replace('-', "_")
    )
}

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    report.no_options(options, "options go on the struct's `#[aggregate]`, not on the block's");
    let mut addition = Addition::to((*block.self_ty).clone());
    addition.depend_on(block);
    command_handler::add_methods(block, false, &mut addition, report);
    for parsed in event_handler::methods(block, Some(PURE), report) {
        let (conditions, handler) =
            (&parsed.handler.conditions, parsed.expand(addition.event_type(&parsed)));
        addition.statements.extend(quote!(#conditions __definition.event_handlers.push(#handler);));
    }
    addition.finish(quote!(Block))
}

/// What one block or function adds to an aggregate.
pub struct Addition {
    pub aggregate: Type,
    pub items: TokenStream,
    /// These change `__definition`.
    pub statements: TokenStream,
}

impl Addition {
    pub fn to(aggregate: Type) -> Self {
        Self { aggregate, items: TokenStream::new(), statements: TokenStream::new() }
    }

    /// Outdates snapshots when anything in the block changes but its command handlers: an event
    /// handler may call any other method.
    pub fn depend_on(&mut self, block: &ItemImpl) {
        let decides = |item: &ImplItem| matches!(item, ImplItem::Fn(method) if method.attrs.iter().any(|attribute| is_named(attribute, "command_handler")));
        let items = block.items.iter().filter(|item| !decides(item));
        let hash = source_hash(quote!(#(#items)*));
        self.statements.extend(quote!(__definition.depend_on(#hash);));
    }

    /// The handled event's type, checked against the aggregate's id.
    pub fn event_type(&self, parsed: &EventHandler) -> TokenStream {
        let (aggregate, event) = (&self.aggregate, &parsed.handler.message);
        let inferred = quote_spanned!(event.span()=> _);
        quote!(__p::EventType::of_aggregate::<#event, #inferred, <#aggregate as __d::Aggregate>::Id>())
    }

    pub fn finish(self, role: TokenStream) -> TokenStream {
        let Self { aggregate, items, statements } = self;
        let registration = register(
            &aggregate,
            quote!(#role(|__registry| {
                let _ = ::core::marker::PhantomData::<<#aggregate as __d::Aggregate>::Id>;
                let ::core::option::Option::Some(__definition) = __registry.aggregate::<#aggregate>() else { return };
                #statements
            })),
        );
        // A local type in the trait's parameters lets it be implemented for another crate's command.
        quote! {
            #[allow(dead_code)]
            pub struct __Handler;
            #items
            #registration
        }
    }
}
