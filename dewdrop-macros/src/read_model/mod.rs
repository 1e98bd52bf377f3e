//! `#[read_model]`: here on the struct, and in `block` on an `impl` block.
//!
//! The struct's macro cannot see whether the handlers use SQL. So every read model gets a
//! `ProcessorSpec`, and each block decides from its own handlers whether to use it.

mod block;
mod start_position;

use darling::FromMeta;
use darling::util::SpannedValue;
use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Ident, ItemStruct, LitStr, parse_quote};

pub use self::block::Block;
use crate::processor::spec::Spec;
use crate::stream::{self, Stream};
use crate::support::fields::{self, Field, Marked};
use crate::support::{Flag, Model, Parsed, Report, duration, fail_at, placeholder, register};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    ephemeral: Flag,
    destroy_after: Option<LitStr>,
    destroy_immediately: Flag,
    inline: Flag,
    name: Option<LitStr>,
    segments: Option<SpannedValue<u32>>,
    sequence_by: Option<Ident>,
    version: Option<SpannedValue<u32>>,
}

pub struct ReadModel {
    options: Parsed<Options>,
    spec: Spec,
    /// True for invalid streams too, so that their model gets no second error for having none.
    has_streams: bool,
    streams: Vec<Stream>,
    caches: Vec<Marked<()>>,
}

impl Model<ItemStruct> for ReadModel {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        let options = Parsed::<Options>::from_tokens(options);
        let spec = Spec {
            name: options.name.clone(),
            segments: options.segments,
            start: Some(parse_quote!(Beginning)),
            sequence_by: options.sequence_by.clone(),
        };
        let streams = stream::parse(item);
        let caches = fields::parse(item, "dewdrop_cache", Parsed::none_on);
        Self { options, spec, has_streams: !streams.is_empty(), streams, caches }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        validate_lifetime(&self.options, report);
        self.streams.retain(|stream| stream.validate(report));
        if let Some(segments) = self.options.segments.filter(|_| self.options.inline.is_present()) {
            let advice = "an `inline` model runs inside commands, so it has no segments";
            report.error_at(segments.span(), advice);
        }
        self.spec.validate(report);
        for cache in &self.caches {
            cache.options.validate(report);
        }
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let model = &item.ident;
        let specs = if self.has_streams {
            stream::generate_specs(&self.streams)
        } else {
            placeholder(
                model.span(),
                "a read model needs a stream; add `#[stream(name = \"..\")]` below `#[read_model]`",
            )
        };
        let streams = quote!(<Self as __p::ReadModel>::STREAMS);
        let table = self.spec.generate(model, streams, self.options.inline.is_present());
        let lifetime = generate_lifetime(&self.options);
        let named_events = stream::generate_named_events(&self.streams);
        let caches = self.caches.iter().map(|cache| generate_cache(model, &cache.field));
        let view_checks = self.generate_view_checks(item);
        let version = self.options.version.map_or(1, |version| *version);
        let registration = register(
            model,
            quote!(Component(|__registry| {
                use __p::NoEvent as _;
                let mut __definition = __p::ReadModelDefinition::new::<#model>(__p::Lifetime::#lifetime);
                __definition.version = #version;
                #named_events
                #(#caches)*
                __registry.read_models.push(__definition);
            })),
        );
        quote! {
            impl __p::ReadModel for #model {
                const STREAMS: &'static [__p::StreamSpec] = #specs;

                const SQL_SPEC: __p::ProcessorSpec = #table;
                fn blank() -> Self {
                    <#model as ::core::default::Default>::default()
                }
            }
            impl __d::Component for #model {}
            #view_checks
            #registration
        }
    }
}

impl ReadModel {
    /// Only the compiler knows which fields are `Table`s, so these are checks on constants.
    fn generate_view_checks(&self, item: &ItemStruct) -> TokenStream {
        let is_table = |Field { ty, .. }: &Field| quote!(<#ty as __p::CacheField>::TYPE.is_table());
        let caches = || self.caches.iter().map(|cache| &cache.field);
        let tables = caches().map(|field| {
            let is_table = is_table(field);
            quote!(let __is_view = __is_view || #is_table;)
        });
        let others = fields::all(item).into_iter().map(|field| {
            let is_table = caches().find(|cache| cache.name == field.name).map_or(quote!(false), is_table);
            let fail = fail_at(
                field.ty.span(),
                "a model with a `Table` has no other state, which a restart would lose; make this a \
                 `Table` with `#[dewdrop_cache]`, or move it to another model",
            );
            quote!(if __is_view && !#is_table { #fail })
        });
        let version = self.options.version.map(|version| {
            let fail = fail_at(
                version.span(),
                "`version` rebuilds a stored view, and this model has no `Table`; remove it",
            );
            quote!(if !__is_view { #fail })
        });
        quote! {
            const _: () = {
                let __is_view = false;
                #(#tables)*
                #(#others)*
                #version
            };
        }
    }
}

fn validate_lifetime(options: &Options, report: &mut Report) {
    let Options { ephemeral, destroy_after, destroy_immediately, .. } = options;
    let span = destroy_after
        .as_ref()
        .map(LitStr::span)
        .or_else(|| destroy_immediately.is_present().then(|| destroy_immediately.span()));
    if let Some(span) = span.filter(|_| !ephemeral.is_present()) {
        report.error_at(span, "only an ephemeral model is destroyed; add `ephemeral`");
    } else if destroy_after.is_some() && destroy_immediately.is_present() {
        report.error_at(
            destroy_immediately.span(),
            "`destroy_immediately` and `destroy_after` exclude each other; keep one",
        );
    }
    duration::validate(destroy_after.as_ref(), report);
}

fn generate_lifetime(options: &Options) -> TokenStream {
    match &options.destroy_after {
        Some(text) => {
            duration::generate(text).map_or(quote!(Kept), |time| quote!(WhileUsed(#time)))
        }
        None if options.destroy_immediately.is_present() => quote!(OneQuery),
        None if options.ephemeral.is_present() => quote!(Kept),
        None => quote!(Permanent),
    }
}

fn generate_cache(model: &Ident, Field { member, name, ty }: &Field) -> TokenStream {
    let keyless = fail_at(
        ty.span(),
        "the entries of a map need a key; put `#[primary_cache_key]` on one of their fields",
    );
    let unstored = fail_at(
        ty.span(),
        "the rows of a `Table` are stored; give their struct `#[dewdrop_cache(stored)]`",
    );
    let fail = fail_at(
        ty.span(),
        "nothing creates this cache's entries; handle a `#[creation_event]` that goes by its primary key, \
         or name a handled event in `#[primary_cache_key(creation_event = ..)]`",
    );
    quote! {
        {
            const __CACHE: __p::CacheType = match <#ty as __p::CacheField>::TYPE {
                __cache if __cache.lacks_primary_key => #keyless,
                __cache if __cache.lacks_row => #unstored,
                __cache if __cache.lacks_creation_event => #fail,
                __cache => __cache,
            };
            __definition.cache(#name, __CACHE, |__model| ::core::result::Result::Ok(&mut __p::downcast_mut::<#model>(__model)?.#member));
        }
    }
}
