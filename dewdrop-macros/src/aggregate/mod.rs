//! `#[aggregate]`: here on the struct, and in `block` on an `impl` block.
//!
//! The struct registers the aggregate's definition, and blocks and free functions add handlers to
//! it. The struct, its entities and each block put a hash of their source into the definition, so
//! that a snapshot is not read by code that would have built a different state.

mod block;
pub mod definition;
mod function;
mod members;

use darling::FromMeta;
use darling::util::{PathList, SpannedValue};
use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::{ItemStruct, LitStr};

pub use self::block::Block;
pub use self::function::Function;
use self::members::Member;
use crate::message::{self, Derives};
use crate::support::fields::{Field, IdField};
use crate::support::model_impls::{self, KeyField};
use crate::support::{
    Code, Flag, Model, Parsed, Report, optional, placeholder, register, source_hash,
};

const NAME_BYTES: usize = 128;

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

pub struct Aggregate {
    options: Parsed<Options>,
    name: SpannedValue<String>,
    hash: TokenStream,
    members: Vec<Member>,
    id: IdField,
}

impl Model<ItemStruct> for Aggregate {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        let options = Parsed::<Options>::from_tokens(options);
        let name = match &options.name {
            Some(name) => SpannedValue::new(name.value(), name.span()),
            None => SpannedValue::new(item.ident.unraw().to_string(), item.ident.span()),
        };
        let version = options.snapshot_version.map_or(0, |version| *version);
        // The struct is hashed before its markers are taken off: they affect the state too.
        let hash = source_hash(quote!(#version #item));
        let members = members::parse(item);
        Self { options, name, hash, members, id: IdField::parse(item, "aggregate_id") }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        validate_name(&self.name, self.name.span(), report);
        validate_snapshots(&self.options, report);
        members::validate(&self.members, report);
        self.id.validate(report);
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let snapshots = self.generate_snapshots(item);
        let aggregate = &item.ident;
        let name = &*self.name;
        let id_type = self.id.type_or_guess(item);
        let id_field = self.id.get().map_or("", |id| &id.name);
        let id_place = match self.id.get() {
            Some(Field { member, .. }) => quote!(__state.#member),
            None => placeholder(
                aggregate.span(),
                "an aggregate needs `#[aggregate_id]` on the field that holds its id",
            ),
        };
        let keys = self.id.get().map(|field| KeyField {
            field,
            tag: field.name.clone(),
            with: optional(None::<bool>),
        });
        let model_impls = model_impls::generate(aggregate, keys.as_slice(), true);
        let java_class = optional(self.options.java_class.as_ref());
        let ignores_unknown = self.options.ignore_unknown_events.is_present();
        let Code { items: members, statements: member_hashes } =
            self.members.iter().map(|member| members::generate(member, aggregate)).collect();
        let state_json = cfg!(feature = "edge").then(|| quote! {
            use __p::edge::exposure::NoStateJson as _;
            __definition.state_json = __p::edge::exposure::StateProbe::<#aggregate>::state_json();
        });
        let registration = register(
            aggregate,
            quote!(Component(|__registry| {
                let mut __definition = __p::AggregateDefinition::new::<#aggregate>(#id_field);
                __definition.java_class = #java_class;
                __definition.ignores_unknown_events = #ignores_unknown;
                #snapshots
                #state_json
                #member_hashes
                __registry.aggregates.push(__definition);
            })),
        );
        quote! {
            impl __d::Aggregate for #aggregate {
                type Id = #id_type;
                const NAME: &'static str = #name;

                fn with_id(__id: Self::Id) -> Self {
                    let mut __state = <Self as __p::Model>::blank();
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
            #model_impls
            #members
            #registration
        }
    }
}

impl Aggregate {
    fn generate_snapshots(&self, item: &mut ItemStruct) -> Option<TokenStream> {
        let every = *self.options.snapshot_every?;
        Derives::State.generate(&self.options.skip_derive, &mut item.attrs);
        let aggregate = &item.ident;
        let hash = &self.hash;
        let skipped = message::fields_with(item, message::SKIPS, "");
        Some(quote! {
            use __p::NoEquality as _;
            __definition.snapshot::<#aggregate>(#every, __p::EqualityProbe::<#aggregate>::equals());
            __definition.skipped_fields.extend_from_slice(#skipped);
            __definition.depend_on(#hash);
        })
    }
}

fn validate_snapshots(options: &Options, report: &mut Report) {
    if let Some(every) = options.snapshot_every {
        if *every == 0 {
            let advice = "`snapshot_every` is at least 1; leave it out for no snapshots";
            report.error_at(every.span(), advice);
        }
        Derives::State.validate(&options.skip_derive, report);
    } else if let Some(version) = options.snapshot_version {
        report.error_at(version.span(), "`snapshot_version` needs `snapshot_every = ..` beside it");
    }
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
