//! Finds out from a handler's body what it sends.

use proc_macro2::{TokenStream, TokenTree};
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, Block, Expr, ExprMethodCall, Ident, Pat, PatIdent};

use super::{Param, is_named};

/// The methods of an `EventContext` that queue a message.
const SENDERS: [&str; 5] =
    ["send", "publish", "schedule_command", "schedule_event", "cancel_schedule"];

/// The capitalised names among the arguments of `send`, `execute` and `schedule_command`. They are
/// the macro's guess at the commands that a handler sends.
pub(super) fn sent_in(tokens: TokenStream, is_argument: bool) -> Vec<String> {
    let mut names = Vec::new();
    let mut is_sending = false;
    for token in tokens {
        match &token {
            TokenTree::Group(group) => names.extend(sent_in(group.stream(), is_sending)),
            TokenTree::Ident(name)
                if is_argument && name.to_string().starts_with(char::is_uppercase) =>
            {
                names.push(name.to_string())
            }
            _ => {}
        }
        is_sending = matches!(&token, TokenTree::Ident(name) if name == "send" || name == "execute" || name == "schedule_command");
    }
    names
}

/// The first call that certainly queues a message through the handler's `&EventContext`.
pub(super) fn first_send(params: &[Param], body: &Block) -> Option<Ident> {
    let context = params.iter().find(|param| is_named(&param.ty, "EventContext"))?;
    let Pat::Ident(PatIdent { ident: context, .. }) = &*context.declared.pat else { return None };
    let mut finder = Finder { context, is_unsure: false, found: None };
    finder.visit_block_mut(&mut body.clone());
    finder.found.filter(|_| !finder.is_unsure)
}

struct Finder<'a> {
    context: &'a Ident,
    /// Whether the body gives the context's name to something else, which may have a `send` too,
    /// or has a `#[cfg]`, which may leave the call out.
    is_unsure: bool,
    found: Option<Ident>,
}

impl VisitMut for Finder<'_> {
    fn visit_pat_ident_mut(&mut self, pattern: &mut PatIdent) {
        self.is_unsure |= pattern.ident == *self.context;
    }

    fn visit_attributes_mut(&mut self, attributes: &mut Vec<Attribute>) {
        self.is_unsure |= attributes.iter().any(|attribute| attribute.path().is_ident("cfg"));
    }

    fn visit_expr_method_call_mut(&mut self, call: &mut ExprMethodCall) {
        if matches!(&*call.receiver, Expr::Path(name) if name.path.is_ident(self.context))
            && SENDERS.iter().any(|sender| call.method == sender)
        {
            self.found.get_or_insert_with(|| call.method.clone());
        }
        visit_mut::visit_expr_method_call_mut(self, call);
    }
}
