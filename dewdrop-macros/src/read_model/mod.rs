//! `#[read_model]`: here on the struct, and in `block` on an `impl` block.
//!
//! The struct's macro cannot see whether the handlers use SQL. So every read model gets a
//! `ProcessorSpec`, and each block decides from its own handlers whether to use it.

mod block;
mod start_position;

use darling::FromMeta;
use darling::util::{Flag, SpannedValue};
use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Ident, ItemStruct, LitStr, parse_quote};

pub use self::block::Block;
use crate::processor::spec::Spec;
use crate::stream::{self, Stream};
use crate::support::fields::{self, Field, Marked};
use crate::support::{Model, Parsed, Report, duration, fail_at, placeholder, register};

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
        let registration = register(
            model,
            quote!(Component(|__registry| {
                use __p::NoEvent as _;
                let mut __definition = __p::ReadModelDefinition::new::<#model>(__p::Lifetime::#lifetime);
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
            #registration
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

fn generate_cache(model: &Ident, Field { member, ty, conditions, .. }: &Field) -> TokenStream {
    let keyless = fail_at(
        ty.span(),
        "the entries of a map need a key; put `#[primary_cache_key]` on one of their fields",
    );
    let fail = fail_at(
        ty.span(),
        "nothing creates this cache's entries; handle a `#[creation_event]` that goes by its primary key, \
         or name a handled event in `#[primary_cache_key(creation_event = ..)]`",
    );
    quote! {
        #conditions
        {
            const CACHE: __p::CacheType = match <#ty as __p::CacheField>::TYPE {
                __cache if __cache.lacks_primary_key => #keyless,
                __cache if __cache.lacks_creation_event => #fail,
                __cache => __cache,
            };
            __definition.cache(CACHE, |__model| ::core::result::Result::Ok(&mut __p::downcast_mut::<#model>(__model)?.#member));
        }
    }
}
