//! A handler's signature: parsed, checked, and turned into a call.

mod generate;
mod validate;

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Attribute, FnArg, Ident, ImplItem, ItemFn, ItemImpl, ReturnType, Signature, Type, parse_quote,
    parse_quote_spanned,
};

pub use self::validate::reject_duplicates;
use self::validate::{message_type, validate_borrowed_params, validate_receiver};
use super::item::{conditions, take};
use super::report::Report;
use super::written;

/// What one kind of handler has to look like.
pub struct Shape {
    pub marker: &'static str,
    pub is_mutable: bool,
    /// The kind of message that it takes first, if it takes one.
    pub message: Option<&'static str>,
    /// Why it cannot be `async`, if it cannot.
    pub must_be_sync: Option<&'static str>,
    /// The type of its context.
    pub context: &'static str,
    pub borrowed: Borrowed,
}

/// What a handler may borrow besides its context. It is known by its type's name, since it cannot
/// pass through the context as other parameters do.
#[derive(Clone, Copy, PartialEq)]
pub enum Borrowed {
    None,
    Transaction,
    Connection,
    Saga,
}

/// Each borrowed type, with the kind of database that it belongs to.
const BORROWED_TYPES: [(&str, Borrowed, Option<&str>); 5] = [
    ("SqliteTransaction", Borrowed::Transaction, Some("Sqlite")),
    ("PostgresTransaction", Borrowed::Transaction, Some("Postgres")),
    ("SqliteConnection", Borrowed::Connection, Some("Sqlite")),
    ("PostgresConnection", Borrowed::Connection, Some("Postgres")),
    ("SagaContext", Borrowed::Saga, None),
];

/// Whether a type, or what it refers to, has this name.
pub fn is_named(ty: &Type, name: &str) -> bool {
    match reference(ty).map_or(ty, |reference| &reference.elem) {
        Type::Path(path) => path.path.segments.last().is_some_and(|last| last.ident == name),
        Type::Group(group) => is_named(&group.elem, name),
        _ => false,
    }
}

fn borrowed_in(ty: &Type) -> Option<(Borrowed, Option<&'static str>)> {
    BORROWED_TYPES
        .iter()
        .find(|(name, ..)| is_named(ty, name))
        .map(|&(_, borrowed, database)| (borrowed, database))
}

/// Whether a marked method of the block takes a transaction or a connection.
pub fn uses_database(block: &ItemImpl) -> bool {
    let is_marker = |attribute: &Attribute| {
        attribute
            .path()
            .segments
            .last()
            .is_some_and(|last| last.ident.to_string().ends_with("_handler"))
    };
    let is_database = |argument: &FnArg| matches!(argument, FnArg::Typed(typed) if borrowed_in(&typed.ty).is_some_and(|(_, kind)| kind.is_some()));
    block.items.iter().any(|item| {
        matches!(item, ImplItem::Fn(method) if method.attrs.iter().any(is_marker) && method.sig.inputs.iter().any(is_database))
    })
}

pub struct Handler {
    pub owner: Type,
    pub message: Type,
    pub output: Type,
    pub conditions: TokenStream,
    pub is_async: bool,
    /// After an error, only its callers' types are generated.
    pub is_valid: bool,
    pub name: Ident,
    path: TokenStream,
    label: String,
    sends: Vec<String>,
    parameters: Vec<Type>,
    context: TokenStream,
}

/// Takes the methods with the shape's marker, each with that marker.
pub fn methods(
    block: &mut ItemImpl,
    shape: &Shape,
    report: &mut Report,
) -> Vec<(Handler, Attribute)> {
    let owner = &*block.self_ty;
    let mut handlers = Vec::new();
    for item in &mut block.items {
        let ImplItem::Fn(method) = item else { continue };
        let mut markers = take(&mut method.attrs, shape.marker).into_iter();
        let Some(marker) = markers.next() else { continue };
        for extra in markers {
            report
                .error(extra, format!("this method has `#[{}]` already; remove one", shape.marker));
        }
        let mut errors = Report::default();
        validate_receiver(&method.sig, shape, &mut errors);
        let skipped = usize::from(method.sig.receiver().is_some());
        let name = &method.sig.ident;
        let callee = (quote!(<#owner>::#name), format!("{}::{name}", written(owner)));
        let handler = Handler::parse(
            &method.sig,
            &mut method.attrs,
            skipped,
            owner.clone(),
            callee,
            shape,
            &mut errors,
        );
        report.absorb(errors);
        let sends = sent_in(method.block.to_token_stream(), false);
        handlers.extend(handler.map(|handler| (Handler { sends, ..handler }, marker)));
    }
    handlers
}

/// A free function that takes its owner first.
pub fn function(item: &mut ItemFn, shape: &Shape, report: &mut Report) -> Option<Handler> {
    let Some(owner) =
        item.sig.inputs.first().and_then(shared_reference).filter(|_| item.sig.inputs.len() >= 2)
    else {
        let advice = "outside an `#[aggregate]` block, a handler takes the aggregate and then the command: \
                      `fn close(account: &Account, command: &CloseAccount)`";
        report.error(&item.sig, advice);
        return None;
    };
    let name = &item.sig.ident;
    let mut errors = Report::default();
    let callee = (quote!(#name), name.to_string());
    let handler =
        Handler::parse(&item.sig, &mut item.attrs, 1, owner.clone(), callee, shape, &mut errors);
    report.absorb(errors);
    handler
        .map(|handler| Handler { sends: sent_in(item.block.to_token_stream(), false), ..handler })
}

/// The capitalised names among the arguments of `send` and its kin.
fn sent_in(tokens: TokenStream, is_argument: bool) -> Vec<String> {
    let (mut names, mut is_sending) = (Vec::new(), false);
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

fn reference(ty: &Type) -> Option<&syn::TypeReference> {
    match ty {
        Type::Reference(reference) => Some(reference),
        Type::Group(group) => reference(&group.elem),
        Type::Paren(paren) => reference(&paren.elem),
        _ => None,
    }
}

fn shared_reference(argument: &FnArg) -> Option<&Type> {
    let FnArg::Typed(argument) = argument else { return None };
    reference(&argument.ty)
        .filter(|reference| reference.mutability.is_none())
        .map(|reference| &*reference.elem)
}

impl Handler {
    fn parse(
        signature: &Signature,
        attributes: &mut Vec<Attribute>,
        skipped: usize,
        owner: Type,
        (path, label): (TokenStream, String),
        shape: &Shape,
        report: &mut Report,
    ) -> Option<Self> {
        if let Some(parameter) = signature.generics.type_params().next() {
            report.error(parameter, "a handler cannot be generic; name the type that it handles");
            return None;
        }
        if let (Some(keyword), Some(reason)) = (signature.asyncness, shape.must_be_sync) {
            report.error(keyword, format!("this handler cannot be `async`: {reason}"));
        }
        let mut types =
            signature.inputs.iter().skip(skipped).filter_map(|argument| match argument {
                FnArg::Typed(argument) => Some((*argument.ty).clone()),
                FnArg::Receiver(_) => None,
            });
        let mut message = match shape.message {
            Some(kind) => message_type(types.next(), kind, &signature.ident, report)?,
            None => parse_quote!(()),
        };
        let mut parameters: Vec<Type> = types.collect();
        validate_borrowed_params(&parameters, signature, shape, report);
        let mut output = match &signature.output {
            ReturnType::Default => parse_quote_spanned!(signature.ident.span()=> ()),
            ReturnType::Type(_, ty) => (**ty).clone(),
        };
        let mut replacer = SelfReplacer { owner: &owner, opaque: None, borrowed: None };
        parameters.iter_mut().chain([&mut message]).for_each(|ty| replacer.visit_type_mut(ty));
        replacer.borrowed = None;
        replacer.visit_type_mut(&mut output);
        if let Some(opaque) = replacer.opaque {
            report.error(
                opaque,
                "a handler's types have to be named, since callers are checked against them",
            );
            return None;
        }
        if let Some(borrowed) = replacer.borrowed {
            report.error(
                borrowed,
                "a handler's result outlives the call, so it cannot borrow; return an owned value",
            );
            return None;
        }
        // The signature is ours to dictate, so these would blame the user for our rules.
        attributes.push(parse_quote! {
            #[allow(clippy::unused_self, clippy::needless_pass_by_value, clippy::trivially_copy_pass_by_ref)]
        });
        Some(Self {
            owner,
            message,
            output,
            conditions: conditions(attributes),
            is_async: signature.asyncness.is_some(),
            is_valid: !report.has_errors(),
            name: signature.ident.clone(),
            path,
            label,
            sends: Vec::new(),
            parameters,
            context: match Ident::new(shape.context, Span::call_site()) {
                hidden if shape.borrowed == Borrowed::Saga => quote!(__p::#hidden),
                public => quote!(__d::#public),
            },
        })
    }
}

/// Rewrites a type from a signature so that it means the same outside it.
struct SelfReplacer<'a> {
    owner: &'a Type,
    opaque: Option<Type>,
    borrowed: Option<Type>,
}

impl VisitMut for SelfReplacer<'_> {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        match ty {
            Type::Path(path) if path.qself.is_none() && path.path.is_ident("Self") => {
                return *ty = self.owner.clone();
            }
            Type::ImplTrait(_) => self.opaque = Some(ty.clone()),
            Type::Reference(reference)
                if reference
                    .lifetime
                    .as_ref()
                    .is_none_or(|lifetime| lifetime.ident != "static") =>
            {
                self.borrowed = Some(ty.clone());
            }
            // Their lifetimes are their own.
            Type::FnPtr(_) | Type::TraitObject(_) => return,
            _ => {}
        }
        visit_mut::visit_type_mut(self, ty);
    }

    fn visit_lifetime_mut(&mut self, lifetime: &mut syn::Lifetime) {
        if lifetime.ident != "static" {
            *lifetime = syn::Lifetime::new("'_", lifetime.span());
        }
    }
}
