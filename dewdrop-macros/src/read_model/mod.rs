//! `#[read_model]`

mod block;
mod start_position;

use darling::FromMeta;
use darling::util::{Flag, SpannedValue};
use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{ItemStruct, LitStr};

pub use self::block::expand_block;
use crate::support::fields::{self, Field};
use crate::support::item::take;
use crate::support::report::{Report, placeholder};
use crate::support::{duration, fail_at, register};
use crate::{processor, stream};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    ephemeral: Flag,
    destroy_after: Option<LitStr>,
    destroy_immediately: Flag,
    inline: Flag,
    name: Option<LitStr>,
    segments: Option<SpannedValue<u32>>,
    sequence_by: Option<syn::Ident>,
}

pub fn expand_struct(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    let options: Options = report.options(options);
    let lifetime = lifetime(&options, report);
    let model = item.ident.clone();
    let markers = take(&mut item.attrs, "stream");
    let streams: Vec<_> =
        markers.iter().filter_map(|marker| stream::parse(marker, report)).collect();
    let specs = streams.iter().map(|stream| &stream.spec);
    let specs = if markers.is_empty() {
        placeholder(
            model.span(),
            "a read model needs a stream; add `#[stream(name = \"..\")]` below `#[read_model]`",
        )
    } else {
        quote!(&[#(#specs),*])
    };
    let sources = streams.iter().filter_map(|stream| stream.source.as_ref());
    let Options { inline, name, segments, sequence_by, .. } = options;
    if let Some(segments) = segments.filter(|_| inline.is_present()) {
        report.error_at(
            segments.span(),
            "an `inline` model runs inside commands, so it has no segments",
        );
    }
    let table = processor::Options {
        name,
        segments,
        sequence_by,
        start: Some(syn::parse_quote!(Beginning)),
    };
    let table =
        table.spec(&model, &quote!(<Self as __p::ReadModel>::STREAMS), inline.is_present(), report);
    let mut caches = TokenStream::new();
    for (field, marker) in fields::marked(item, "dewdrop_cache") {
        let options = report.arguments(&marker);
        report.no_options(options, "`#[dewdrop_cache]` takes no options");
        caches.extend(generate_cache(&model, &field));
    }
    let registration = register(
        &model,
        quote!(Component(|__registry| {
            use __p::NoEvent as _;
            let mut __definition = __p::ReadModelDefinition::new::<#model>(__p::Lifetime::#lifetime);
            #(__definition.named_events.extend(<__p::EventProbe<#sources>>::event_type());)*
            #caches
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

fn lifetime(
    Options { ephemeral, destroy_after, destroy_immediately, .. }: &Options,
    report: &mut Report,
) -> TokenStream {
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
    match destroy_after {
        Some(text) => {
            duration::generate(text).map_or(quote!(Kept), |time| quote!(WhileUsed(#time)))
        }
        None if destroy_immediately.is_present() => quote!(OneQuery),
        None if ephemeral.is_present() => quote!(Kept),
        None => quote!(Permanent),
    }
}

fn generate_cache(model: &syn::Ident, Field { member, ty, conditions, .. }: &Field) -> TokenStream {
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
