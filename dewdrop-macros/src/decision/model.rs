//! `#[decision_model]`, on the struct and on its `impl` blocks.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ItemImpl, ItemStruct};

use crate::event_handler::{self, EventHandler};
use crate::support::model_impls::{self, KeyField, MODEL_TAGS};
use crate::support::{Model, Parsed, Report, register};
use crate::tag::{self, Tag};

const NO_OPTIONS: &str = "`#[decision_model]` takes no options";

pub struct DecisionModel {
    options: Parsed<()>,
    tags: Vec<Tag>,
}

impl Model<ItemStruct> for DecisionModel {
    fn parse(options: TokenStream, item: &mut ItemStruct) -> Self {
        Self { options: Parsed::none(options, NO_OPTIONS), tags: tag::parse(item) }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        let mut fields = Vec::new();
        self.tags.retain(|tag| {
            tag.validate(report);
            if tag.options.version.is_some() {
                report.error(
                    &tag.marker,
                    "`version` goes on the event's `#[tag]`, which is what is indexed",
                );
            }
            let advice = if fields.contains(&tag.field.name) {
                "a model's field gives one tag; use a field for each".to_owned()
            } else if fields.len() == MODEL_TAGS {
                format!("a model has at most {MODEL_TAGS} `#[tag]` fields; join some into one tag")
            } else {
                fields.push(tag.field.name.clone());
                return true;
            };
            report.error(&tag.marker, advice);
            false
        });
    }

    fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let model = &item.ident;
        let keys = self.tags.iter().map(|tag| KeyField {
            field: &tag.field,
            tag: tag.name(),
            with: tag.generate_function(),
        });
        let impls = model_impls::generate(model, &keys.collect::<Vec<_>>(), false);
        let advice = self.tags.iter().map(|tag| {
            let name = tag.name();
            format!(
                "this event has no tag `{name}`, so `{model}` would never get it; put `#[tag]` on its \
                 field `{name}`, or `#[tag(name = \"{name}\")]` on another"
            )
        });
        quote! {
            #impls
            impl __p::DecisionModel for #model {
                const ADVICE: &'static [&'static str] = &[#(#advice),*];
            }
        }
    }
}

pub struct Block {
    options: Parsed<()>,
    handlers: Vec<EventHandler>,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        let pure = "it runs again whenever the model is read, so it only changes state";
        Self {
            options: Parsed::none(options, NO_OPTIONS),
            handlers: event_handler::parse(block, Some(pure)),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        event_handler::validate(&mut self.handlers, report);
        for remove in self.handlers.iter().map(|handler| handler.options.remove) {
            if remove.is_present() {
                let advice = "a decision model is never removed; note the event in a field";
                report.error_at(remove.span(), advice);
            }
        }
    }

    fn generate(&self, block: &mut ItemImpl) -> TokenStream {
        let model = &block.self_ty;
        let handlers = self.handlers.iter().map(|handler| {
            let event = &handler.message;
            let check = quote_spanned! {event.span()=>
                const _: () = if let ::core::option::Option::Some(__advice) = __p::check_tags::<#model, #event>() {
                    ::core::panic!("{}", __advice)
                };
            };
            let handler = event_handler::generate(handler, quote!(__p::EventType::of::<#event>()));
            quote!({ #check #handler })
        });
        let role = quote!(Block(|__registry| __registry.models.push(__p::ModelHandlers {
            model: ::core::any::TypeId::of::<#model>(),
            handlers: ::std::vec::Vec::from([#(#handlers),*]),
        })));
        register(model, role)
    }
}
