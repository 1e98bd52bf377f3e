//! `#[aggregate]`

mod block;
pub mod definition;
mod function;
mod members;

use darling::FromMeta;
use darling::util::{Flag, PathList, SpannedValue};
use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::{ItemStruct, LitStr};

pub use self::block::expand_block;
pub use self::function::expand_function;
use crate::message::Derives;
use crate::support::report::{Report, placeholder};
use crate::support::{fields, optional, register, source_hash};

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
    validate_name(&name, name_span, report);
    let snapshots = snapshots(&options, item, report);
    let (members, member_hashes) = members::expand_members(item, report);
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
    Derives::State.validate(&options.skip_derive, report);
    Derives::State.generate(&options.skip_derive, item);
    Some(quote! {
        __definition.snapshot::<#aggregate>(#every);
        __definition.depend_on(#hash);
    })
}

fn validate_name(name: &str, span: Span, report: &mut Report) {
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
