//! Checks a handler's signature against its shape.

use quote::ToTokens;
use syn::{Ident, ReceiverKind};

use super::{Borrowed, Handler, Param, ParamKind, is_named, reference, referent, shared_referent};
use crate::support::{Report, written};

/// Marks the handlers with a wrong signature as invalid, and drops those whose types are unknown.
pub fn validate_signatures<O>(handlers: &mut Vec<Handler<O>>, report: &mut Report) {
    handlers.retain_mut(|handler| handler.validate_signature(report));
}

/// Reports a second handler for one message, and drops it.
pub fn reject_duplicates<O>(handlers: &mut Vec<Handler<O>>, report: &mut Report) {
    let mut taken: Vec<(String, Ident)> = Vec::new();
    handlers.retain(|handler| {
        let message = written(&handler.message);
        if let Some((_, first)) = taken.iter().find(|(other, _)| *other == message) {
            let advice = format!("`{first}` handles `{message}` already; keep one handler");
            report.error(&handler.message, advice);
            return false;
        }
        taken.push((message, handler.signature.ident.clone()));
        true
    });
}

impl<O> Handler<O> {
    /// Returns whether generated code can name the handler's types.
    pub fn validate_signature(&mut self, report: &mut Report) -> bool {
        let marker = self.shape.marker;
        for repeated in &self.repeated_markers {
            report.error(repeated, format!("this method has `#[{marker}]` already; remove one"));
        }
        let mut errors = Report::default();
        if self.is_method {
            self.validate_receiver(&mut errors);
        }
        let has_types = self.validate_types(&mut errors);
        self.is_valid = !errors.has_errors();
        report.absorb(errors);
        has_types
    }

    fn validate_receiver(&self, report: &mut Report) {
        let Self { signature, shape, .. } = self;
        let is_mutable = signature.receiver().and_then(|receiver| match &receiver.kind {
            ReceiverKind::Reference(_, _, mutability) => Some(mutability.is_some()),
            ReceiverKind::Typed(_, ty) => {
                reference(ty).map(|reference| reference.mutability.is_some())
            }
            _ => None,
        });
        let advice = match (shape.is_mutable, is_mutable) {
            // A handler that changes nothing may well take `&self`.
            (true, Some(_)) | (false, Some(false)) => return,
            (true, None) => "takes `&mut self`",
            (false, _) if shape.marker == "event_handler" => {
                "takes `&self` here: a processor or a SQL read model moves between nodes, so it keeps no state in its fields"
            }
            (false, _) => "takes `&self`; only event handlers change state",
        };
        let place = signature
            .receiver()
            .map_or_else(|| signature.ident.to_token_stream(), ToTokens::to_token_stream);
        report.error(place, format!("a method with `#[{}]` {advice}", shape.marker));
    }

    fn validate_types(&self, report: &mut Report) -> bool {
        if let Some(parameter) = self.signature.generics.type_params().next() {
            report.error(parameter, "a handler cannot be generic; name the type that it handles");
            return false;
        }
        if let (Some(keyword), Some(reason)) = (self.signature.asyncness, self.shape.must_be_sync) {
            report.error(keyword, format!("this handler cannot be `async`: {reason}"));
        }
        if !self.validate_message(report) {
            return false;
        }
        self.validate_borrowed_params(report);
        self.validate_models(report);
        if let Some(opaque) = &self.opaque_type {
            report.error(
                opaque,
                "a handler's types have to be named, since callers are checked against them",
            );
            return false;
        }
        if let Some(borrowed) = &self.borrowed_output {
            report.error(
                borrowed,
                "a handler's result outlives the call, so it cannot borrow; return an owned value",
            );
            return false;
        }
        true
    }

    /// Returns false if the handler needs a message and has none.
    fn validate_message(&self, report: &mut Report) -> bool {
        let Some(kind) = self.shape.message else { return true };
        let Some(param) = &self.message_param else {
            let advice =
                format!("this handler needs its {kind} as the first parameter, by reference");
            report.error(&self.signature.ident, advice);
            return false;
        };
        let ty = &param.declared.ty;
        let contexts = ["CommandContext", "EventContext", "QueryContext", "Inject"];
        if contexts.iter().any(|name| is_named(ty, name)) || param.is_borrowed() {
            report.error(ty, format!("the {kind} comes first, and this after it"));
            return false;
        }
        if matches!(param.kind, ParamKind::Model { .. }) {
            let advice = if self.has_owner && !self.is_method {
                "this takes its aggregate, its command, and then models; with no aggregate, use `#[decision]`"
            } else {
                "the command comes first, and models after it"
            };
            report.error(ty, advice);
            return false;
        }
        if shared_referent(ty).is_none() {
            let message = written(referent(ty));
            report.error(ty, format!("take the {kind} by shared reference: `&{message}`"));
        }
        true
    }

    fn validate_borrowed_params(&self, report: &mut Report) {
        let borrowed = self.params.iter().filter(|param| param.is_borrowed());
        for (index, Param { declared, kind, .. }) in borrowed.enumerate() {
            let ParamKind::Borrowed { what, dialect } = *kind else { continue };
            let ty = &declared.ty;
            let is_offered = self.shape.borrowed == Some(what);
            let advice = match (what, self.shape.borrowed) {
                (Borrowed::Saga, _) if !is_offered => "only a saga's handlers get this",
                (Borrowed::Transaction, Some(Borrowed::Connection)) => {
                    "a query handler only reads; take `&SqliteConnection` or `&PostgresConnection`"
                }
                (Borrowed::Connection, Some(Borrowed::Transaction)) => {
                    "this handler writes; take `&SqliteTransaction` or `&PostgresTransaction`"
                }
                _ if !is_offered => "only the handlers of a `#[read_model]` get a database",
                _ if index > 0 => "a handler takes only one of these",
                (Borrowed::Saga, _) if reference(ty).is_none() => "take it as `&mut SagaContext`",
                (Borrowed::Saga, _) => continue,
                _ if shared_referent(ty).is_none() => "take it by shared reference",
                _ if dialect == Some("Sqlite") && self.is_async() => {
                    "SQLite blocks, so this handler runs on a thread of its own; remove `async`"
                }
                _ => continue,
            };
            report.error(ty, advice);
        }
    }
}
