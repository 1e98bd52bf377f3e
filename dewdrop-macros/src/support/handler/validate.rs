//! Checks a handler's signature against its shape.

use super::{Borrowed, Handler, Shape, borrowed_in, is_named, reference};
use crate::support::report::Report;
use crate::support::written;
use quote::ToTokens;
use syn::{Ident, ReceiverKind, Signature, Type};

pub fn validate_receiver(signature: &Signature, shape: &Shape, report: &mut Report) {
    let is_mutable = signature.receiver().and_then(|receiver| match &receiver.kind {
        ReceiverKind::Reference(_, _, mutability) => Some(mutability.is_some()),
        ReceiverKind::Typed(_, ty) => reference(ty).map(|reference| reference.mutability.is_some()),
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

pub fn message_type(
    first: Option<Type>,
    kind: &str,
    name: &Ident,
    report: &mut Report,
) -> Option<Type> {
    let Some(ty) = first else {
        report.error(
            name,
            format!("this handler needs its {kind} as the first parameter, by reference"),
        );
        return None;
    };
    let message = reference(&ty).map_or(&ty, |reference| &reference.elem).clone();
    let contexts = ["CommandContext", "EventContext", "QueryContext", "Inject"];
    if contexts.iter().any(|name| is_named(&ty, name)) || borrowed_in(&ty).is_some() {
        report.error(&ty, format!("the {kind} comes first, and this after it"));
        return None;
    }
    if reference(&ty).is_none_or(|reference| reference.mutability.is_some()) {
        report.error(&ty, format!("take the {kind} by shared reference: `&{}`", written(&message)));
    }
    Some(message)
}

pub fn validate_borrowed_params(
    parameters: &[Type],
    signature: &Signature,
    shape: &Shape,
    report: &mut Report,
) {
    for (index, (ty, (borrowed, database))) in
        parameters.iter().filter_map(|ty| Some((ty, borrowed_in(ty)?))).enumerate()
    {
        let advice = match (borrowed, shape.borrowed) {
            (Borrowed::Saga, wanted) if wanted != borrowed => "only a saga's handlers get this",
            (Borrowed::Transaction, Borrowed::Connection) => {
                "a query handler only reads; take `&SqliteConnection` or `&PostgresConnection`"
            }
            (Borrowed::Connection, Borrowed::Transaction) => {
                "this handler writes; take `&SqliteTransaction` or `&PostgresTransaction`"
            }
            (_, wanted) if wanted != borrowed => {
                "only the handlers of a `#[read_model]` get a database"
            }
            _ if index > 0 => "a handler takes only one of these",
            (Borrowed::Saga, _) if reference(ty).is_none() => "take it as `&mut SagaContext`",
            (Borrowed::Saga, _) => continue,
            _ if reference(ty).is_none_or(|reference| reference.mutability.is_some()) => {
                "take it by shared reference"
            }
            _ if database == Some("Sqlite") && signature.asyncness.is_some() => {
                "SQLite blocks, so this handler runs on a thread of its own; remove `async`"
            }
            _ => continue,
        };
        report.error(ty, advice);
    }
}

/// Reports a second handler for one message, and drops it.
pub fn reject_duplicates<T>(handlers: &mut Vec<(Handler, T)>, report: &mut Report) {
    let mut taken: Vec<(String, Ident)> = Vec::new();
    handlers.retain(|(handler, _)| {
        let key = format!("{} {}", handler.conditions, written(&handler.message));
        if let Some((_, first)) = taken.iter().find(|(other, _)| *other == key) {
            report.error(
                &handler.message,
                format!(
                    "`{first}` handles `{}` already; keep one handler",
                    written(&handler.message)
                ),
            );
            return false;
        }
        taken.push((key, handler.name.clone()));
        true
    });
}
