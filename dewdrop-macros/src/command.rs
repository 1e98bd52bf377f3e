//! `#[command]`

use darling::FromMeta;
use darling::util::PathList;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, ItemStruct, LitStr, Path};

use crate::event::validate_name;
use crate::expose::{self, Expose};
use crate::message::Derives;
use crate::message::rules::{Checks, Owner, Rules};
use crate::support::fields::{self, Field, IdField};
use crate::support::item::as_input;
use crate::support::{Model, Parsed, Report};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    name: Option<LitStr>,
    validate: Option<Ident>,
    target: Option<Path>,
    expose: Expose,
    skip_derive: PathList,
}

pub struct Command {
    options: Parsed<Options>,
    id: IdField,
    rules: Rules,
}

impl Model<ItemStruct> for Command {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        Self {
            options: Parsed::from_tokens(options),
            id: IdField::parse(item, "aggregate_id"),
            rules: as_input(item, |item| Rules::parse(item, Owner::Command)),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        let Self { options, id, .. } = self;
        options.validate(report);
        options.name.iter().for_each(|name| validate_name("a command", name, report));
        if let Some(mode) = options.validate.as_ref().filter(|mode| *mode != "manual") {
            report.error(
                mode,
                "expected `validate = manual`; without it, rules run before the handler",
            );
        }
        id.validate(report);
        Derives::Message.validate(&options.skip_derive, report);
        expose::validate(&options.expose, report);
        if let (Some(_), Some(resolver)) = (id.get(), &options.target) {
            report.error(
                resolver,
                "a command has an `#[aggregate_id]` field or a `target`, not both; remove one",
            );
        }
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        Derives::Message.generate(&self.options.skip_derive, &mut item.attrs);
        let command = &item.ident.clone();
        let name =
            self.options.name.as_ref().map_or_else(|| command.unraw().to_string(), LitStr::value);
        let names = fields::names(item);
        let id_field = self.id.get().map_or("target", |id| &id.name);
        let is_manual = self.options.validate.is_some();
        let Target { value, id_impl } = self.generate_target(command);
        let kind = quote!(command::<#command>());
        let exposed = expose::generate(&self.options.expose, &name, item, kind);
        let Checks { items, broken_rules } = as_input(item, |item| self.rules.generate(item));
        let accessors = fields::accessors(item);
        quote! {
            impl __d::Command for #command {
                const NAME: &'static str = #name;
                const MODULE: &'static str = ::core::module_path!();
                const FIELDS: &'static [&'static str] = #names;
                const ID_FIELD: &'static str = #id_field;
                const VALIDATES_MANUALLY: bool = #is_manual;

                fn target(&self, __context: &__d::CommandContext) -> ::core::result::Result<__p::Target, __d::Error> {
                    ::core::result::Result::Ok(#value)
                }
            }
            #id_impl
            impl __p::Rules for #command {
                fn broken_rules(&self) -> __d::Validator #broken_rules
            }
            #items
            #exposed
            #accessors
        }
    }

    fn imports(&self) -> Option<TokenStream> {
        self.rules.imports()
    }
}

/// How a command names its aggregate.
struct Target {
    value: TokenStream,
    /// The `CommandId` impl, through which a handler checks the id's type against its aggregate's.
    id_impl: TokenStream,
}

impl Command {
    fn generate_target(&self, command: &Ident) -> Target {
        match (self.id.get(), &self.options.target) {
            (Some(Field { member, ty, .. }), _) => Target {
                value: quote_spanned!(ty.span()=> <#ty as __d::Id>::__target(&self.#member)),
                id_impl: quote!(impl __p::CommandId<#ty> for #command {}),
            },
            (None, Some(resolver)) => Target {
                value: quote!(<#resolver as __d::TargetResolver>::__target(__context)?),
                id_impl: quote!(impl<__I> __p::CommandId<__I> for #command where #resolver: __p::Resolves<__I> {}),
            },
            (None, None) => Target {
                value: quote!(__p::no_target()?),
                id_impl: quote!(impl __p::CommandId<__p::NoId> for #command {}),
            },
        }
    }
}
