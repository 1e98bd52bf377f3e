//! `#[aggregate]` on an `impl` block.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{ItemImpl, Type};

use super::definition::{self, Handlers};
use crate::command_handler::{self, CommandHandler, Owner};
use crate::event_handler::{self, EventHandler};
use crate::support::{Code, Model, Parsed, Report};

pub struct Block {
    options: Parsed<()>,
    handlers: Handlers,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        let advice = "options go on the struct's `#[aggregate]`, not on the block's";
        Self { options: Parsed::none(options, advice), handlers: Handlers::parse(block) }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        self.handlers.validate(Owner::Aggregate, report);
    }

    fn generate(&self, block: &mut ItemImpl) -> TokenStream {
        self.handlers.generate(&block.self_ty, generate_command_handler, generate_event_handler)
    }
}

fn generate_command_handler(handler: &CommandHandler, aggregate: &Type) -> Code {
    command_handler::generate(handler, aggregate, None)
}

fn generate_event_handler(handler: &EventHandler, aggregate: &Type) -> TokenStream {
    let event_type = definition::event_type(aggregate, &handler.message);
    let handler = event_handler::generate(handler, event_type);
    quote!(__definition.event_handlers.push(#handler);)
}
