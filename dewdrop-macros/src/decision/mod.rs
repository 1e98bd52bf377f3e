//! `#[decision]` on a free function, and in `model` the `#[decision_model]` that it takes.

pub mod model;

use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemFn;

use crate::command_handler::{self, CommandHandler};
use crate::support::handler::{self, Shape};
use crate::support::{Code, Model, Parsed, Report, register_handlers};

pub struct Decision {
    options: Parsed<()>,
    handler: Option<CommandHandler>,
}

impl Model<ItemFn> for Decision {
    fn parse(options: TokenStream, item: &mut ItemFn) -> Self {
        let shape = Shape { marker: "decision", ..command_handler::SHAPE };
        Self {
            options: Parsed::none(options, "`#[decision]` takes no options"),
            handler: Some(handler::parse_ownerless(item, shape, Parsed::default())),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        self.handler.take_if(|handler| !handler.validate_signature(report));
    }

    fn generate(&self, _: &mut ItemFn) -> TokenStream {
        let Some(handler) = &self.handler else { return TokenStream::new() };
        let Code { items, statements } = command_handler::generate_decision(handler);
        register_handlers(quote!(__Handler), quote!(Component(|__registry| { #statements })), items)
    }
}
