//! `#[command_handler]` on a free function, which takes the aggregate first.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{ItemFn, Signature};

use super::definition;
use crate::command_handler::{self, CommandHandler, Options, Owner};
use crate::support::{Model, Parsed, Report, handler};

pub struct Function {
    options: Parsed<Options>,
    signature: Signature,
    handler: Option<CommandHandler>,
}

impl Model<ItemFn> for Function {
    fn parse(options: TokenStream, item: &mut ItemFn) -> Self {
        let options = Parsed::<Options>::from_tokens(options);
        let handler = handler::parse_function(item, command_handler::SHAPE, options.clone());
        Self { options, signature: item.sig.clone(), handler }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        let Some(handler) = &mut self.handler else {
            let advice = "outside an `#[aggregate]` block, a handler takes the aggregate and then the command: \
                          `fn close(account: &Account, command: &CloseAccount)`";
            return report.error(&self.signature, advice);
        };
        if handler.validate_signature(report) {
            command_handler::validate_precondition(&self.options, Owner::Aggregate, report);
        } else {
            self.handler = None;
        }
    }

    fn generate(&self, _: &mut ItemFn) -> TokenStream {
        let Some(handler) = &self.handler else { return TokenStream::new() };
        let code = command_handler::generate(handler, &handler.owner, None);
        definition::register(&handler.owner, quote!(Function), code)
    }
}
