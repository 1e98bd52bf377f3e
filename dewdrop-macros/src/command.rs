//! `#[command]`

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, ItemStruct, Path};

use crate::message::{self, Form, rules};
use crate::support::fields;
use crate::support::report::{Report, placeholder};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    validate: Option<Ident>,
    target: Option<Path>,
    expose: crate::expose::Expose,
    skip_derive: PathList,
}

pub fn expand(options: TokenStream, item: &mut ItemStruct, report: &mut Report) -> TokenStream {
    let options: Options = report.options(options);
    if let Some(mode) = options.validate.as_ref().filter(|mode| *mode != "manual") {
        report
            .error(mode, "expected `validate = manual`; without it, rules run before the handler");
    }
    let id = fields::id(item, "aggregate_id", report);
    message::add(item, Form::Message, &options.skip_derive, report);
    let rules = rules(item, report);
    let command = &item.ident;
    let kind = quote!(command::<#command>());
    let exposed = crate::expose::expand(options.expose, None, item, &kind, report);
    let (command, name) = (&item.ident, item.ident.unraw().to_string());
    let (id_type, id_value) = match (&id, &options.target) {
        (Some(fields::Field { member, ty, .. }), resolver) => {
            if let Some(resolver) = resolver {
                report.error(
                    resolver,
                    "a command has an `#[aggregate_id]` field or a `target`, not both; remove one",
                );
            }
            (
                quote!(impl __p::CommandId<#ty> for #command {}),
                quote_spanned!(ty.span()=> <#ty as __d::Id>::__target(&self.#member)),
            )
        }
        (None, Some(resolver)) => (
            quote!(impl<__I> __p::CommandId<__I> for #command where #resolver: __p::Resolves<__I> {}),
            quote!(<#resolver as __d::TargetResolver>::__target(__context)?),
        ),
        (None, None) => {
            let error = placeholder(
                command.span(),
                "a command needs `#[aggregate_id]` on the field that names its aggregate",
            );
            (quote!(impl __p::CommandId<__p::NoId> for #command {}), error)
        }
    };
    let id_field = id.map_or_else(|| "target".to_owned(), |id| id.name);
    let (names, accessors, is_manual) =
        (fields::names(item), fields::accessors(item), options.validate.is_some());
    quote! {
        impl __d::Command for #command {
            const NAME: &'static str = #name;
            const MODULE: &'static str = ::core::module_path!();
            const FIELDS: &'static [&'static str] = #names;
            const ID_FIELD: &'static str = #id_field;
            const VALIDATES_MANUALLY: bool = #is_manual;

            fn target(&self, __context: &__d::CommandContext) -> ::core::result::Result<__p::Target, __d::Error> {
                ::core::result::Result::Ok(#id_value)
            }
        }
        #id_type
        #rules
        #exposed
        #accessors
    }
}
