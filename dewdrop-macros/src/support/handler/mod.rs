//! The model of a handler, and its parsing. `validate` and `generate` hold the other two stages.
//!
//! The types that generated code uses have `Self` and named lifetimes replaced, since that code
//! stands outside the handler's `impl` block.

mod generate;
mod models;
mod sending;
mod validate;

use quote::{ToTokens, format_ident};
use syn::visit_mut::{self, VisitMut};
use syn::{
    Attribute, FnArg, Ident, ImplItem, ImplItemFn, ItemFn, ItemImpl, PatType, ReturnType,
    Signature, Type, parse_quote, parse_quote_spanned,
};

use self::models::ModelMarker;
pub use self::validate::{reject_duplicates, validate_signatures};
use super::item::{name_of, take};
use super::options::Parsed;

/// What one kind of handler has to look like.
#[derive(Clone, Copy)]
pub struct Shape {
    pub marker: &'static str,
    pub is_mutable: bool,
    /// The kind of message that the handler takes first, if it takes one.
    pub message: Option<&'static str>,
    /// Why the handler cannot be `async`, if it cannot.
    pub must_be_sync: Option<&'static str>,
    /// The name of the type that the handler's parameters are extracted from.
    pub context: &'static str,
    pub borrowed: Option<Borrowed>,
}

/// What a handler may borrow from the runtime besides its context. The macro recognises it by its
/// type's name, since it cannot be extracted from the context as other parameters are.
#[derive(Clone, Copy, PartialEq)]
pub enum Borrowed {
    Transaction,
    Connection,
    Saga,
}

/// Each type that can be borrowed, with the SQL dialect that it belongs to.
const BORROWED_TYPES: [(&str, Borrowed, Option<&str>); 5] = [
    ("SqliteTransaction", Borrowed::Transaction, Some("Sqlite")),
    ("PostgresTransaction", Borrowed::Transaction, Some("Postgres")),
    ("SqliteConnection", Borrowed::Connection, Some("Sqlite")),
    ("PostgresConnection", Borrowed::Connection, Some("Postgres")),
    ("SagaContext", Borrowed::Saga, None),
];

/// A method or a free function that the runtime calls. `O` is the options of its marker.
pub struct Handler<O> {
    pub marker: Attribute,
    pub options: Parsed<O>,
    pub shape: Shape,
    pub owner: Type,
    /// The handled type, without its `&`, or `()` if there is none.
    pub message: Type,
    /// The parameters after the message.
    pub params: Vec<Param>,
    pub output: Type,
    /// False after an error in the signature. No call is then generated, as it would not compile.
    pub is_valid: bool,
    signature: Signature,
    is_method: bool,
    /// False for a decision, whose `owner` is `()`.
    has_owner: bool,
    repeated_markers: Vec<Attribute>,
    message_param: Option<Param>,
    /// An `impl Trait` anywhere in the signature.
    opaque_type: Option<Type>,
    /// A reference in the return type that is not `'static`.
    borrowed_output: Option<Type>,
    sends: Vec<String>,
    /// The method's name in a call that queues a message through an `&EventContext`.
    pub first_send: Option<Ident>,
}

pub struct Param {
    /// The parameter's attributes, pattern and type, as the user wrote them.
    declared: PatType,
    /// The type for generated code.
    pub ty: Type,
    kind: ParamKind,
}

/// Where a parameter's value comes from.
enum ParamKind {
    /// The handler's context, through the trait `Parameter`.
    Extracted,
    /// The runtime's `__lent` argument.
    Borrowed { what: Borrowed, dialect: Option<&'static str> },
    /// The runtime's `__models`, of which it is number `index`.
    Model { marker: ModelMarker, index: usize },
}

/// The parts that a method and a free function have in common.
struct Source<'a> {
    attrs: &'a mut Vec<Attribute>,
    sig: &'a mut Signature,
    body: &'a syn::Block,
    is_method: bool,
}

/// Takes the shape's marker off the methods that have it.
pub fn parse_methods<O>(
    block: &mut ItemImpl,
    shape: Shape,
    parse_options: fn(&Attribute) -> Parsed<O>,
) -> Vec<Handler<O>> {
    let mut handlers = Vec::new();
    for item in &mut block.items {
        let ImplItem::Fn(ImplItemFn { attrs, sig, block: body, .. }) = item else { continue };
        let mut markers = take(attrs, shape.marker).into_iter();
        let Some(marker) = markers.next() else { continue };
        let options = parse_options(&marker);
        let source = Source { attrs, sig, body, is_method: true };
        let handler = Handler::parse(source, Some(&block.self_ty), shape, marker, options);
        handlers.push(Handler { repeated_markers: markers.collect(), ..handler });
    }
    handlers
}

/// A free function that takes its owner first, by shared reference, and then its message.
pub fn parse_function<O>(
    item: &mut ItemFn,
    shape: Shape,
    options: Parsed<O>,
) -> Option<Handler<O>> {
    let ItemFn { attrs, sig, block: body, .. } = item;
    let first = typed(sig).next().filter(|_| sig.inputs.len() >= 2)?;
    let owner = shared_referent(&first.ty)?.clone();
    let source = Source { attrs, sig, body, is_method: false };
    // The compiler has taken the function's attribute off already, so the marker is rebuilt.
    let name = format_ident!("{}", shape.marker);
    Some(Handler::parse(source, Some(&owner), shape, parse_quote!(#[#name]), options))
}

/// A free function that takes its message first.
pub fn parse_ownerless<O>(item: &mut ItemFn, shape: Shape, options: Parsed<O>) -> Handler<O> {
    let ItemFn { attrs, sig, block: body, .. } = item;
    let source = Source { attrs, sig, body, is_method: false };
    let name = format_ident!("{}", shape.marker);
    Handler::parse(source, None, shape, parse_quote!(#[#name]), options)
}

impl<O> Handler<O> {
    fn parse(
        source: Source,
        owner: Option<&Type>,
        shape: Shape,
        marker: Attribute,
        options: Parsed<O>,
    ) -> Self {
        let Source { attrs, sig: signature, body, is_method } = source;
        // Dewdrop dictates the signature, so these lints would blame the user for Dewdrop's rules.
        attrs.push(parse_quote! {
            #[allow(clippy::unused_self, clippy::needless_pass_by_value, clippy::trivially_copy_pass_by_ref)]
        });
        // A free function's first parameter is its owner.
        let has_owner = owner.is_some();
        let owner = &owner.cloned().unwrap_or_else(|| parse_quote!(()));
        let params = Param::parse_all(signature, shape.message == Some("command"));
        let mut params = params.into_iter().skip(usize::from(has_owner && !is_method));
        let message_param = shape.message.and_then(|_| params.next());
        let mut params: Vec<_> = params.collect();
        let mut message = message_param
            .as_ref()
            .map_or_else(|| parse_quote!(()), |param| referent(&param.ty).clone());
        let mut output = match &signature.output {
            ReturnType::Default => parse_quote_spanned!(signature.ident.span()=> ()),
            ReturnType::Type(_, ty) => (**ty).clone(),
        };
        let mut replacer = SelfReplacer { owner, opaque: None, borrowed: None };
        params.iter_mut().for_each(|param| replacer.visit_type_mut(&mut param.ty));
        replacer.visit_type_mut(&mut message);
        // Parameters may borrow. Only a reference in the return type is a mistake.
        replacer.borrowed = None;
        replacer.visit_type_mut(&mut output);
        Self {
            first_send: sending::first_send(&params, body),
            marker,
            options,
            shape,
            owner: owner.clone(),
            message,
            params,
            output,
            is_valid: true,
            signature: signature.clone(),
            is_method,
            has_owner,
            repeated_markers: Vec::new(),
            message_param,
            opaque_type: replacer.opaque,
            borrowed_output: replacer.borrowed,
            sends: sending::sent_in(body.to_token_stream(), false),
        }
    }

    pub fn is_async(&self) -> bool {
        self.signature.asyncness.is_some()
    }
}

impl Param {
    /// The parameters other than `self`. With `takes_models`, their `#[model]` is taken off.
    fn parse_all(signature: &mut Signature, takes_models: bool) -> Vec<Self> {
        let mut params = Vec::new();
        let mut index = 0;
        for argument in &mut signature.inputs {
            let FnArg::Typed(declared) = argument else { continue };
            let marker = takes_models.then(|| ModelMarker::take(declared)).flatten();
            let mut param = Self::parse(declared);
            if let Some(marker) = marker {
                param.kind = ParamKind::Model { marker, index };
                index += 1;
            }
            params.push(param);
        }
        for argument in &mut signature.inputs {
            let FnArg::Typed(declared) = argument else { continue };
            // An expression in `#[model(..)]` is a use that the compiler does not see there.
            if params.iter().filter_map(Self::marker).any(|marker| marker.uses_parameter(declared))
            {
                declared.attrs.push(parse_quote!(#[allow(unused_variables)]));
            }
        }
        params
    }

    fn parse(declared: &PatType) -> Self {
        let kind = match BORROWED_TYPES.iter().find(|(name, ..)| is_named(&declared.ty, name)) {
            Some(&(_, what, dialect)) => ParamKind::Borrowed { what, dialect },
            None => ParamKind::Extracted,
        };
        Self { declared: declared.clone(), ty: (*declared.ty).clone(), kind }
    }

    fn is_borrowed(&self) -> bool {
        matches!(self.kind, ParamKind::Borrowed { .. })
    }

    fn dialect(&self) -> Option<&'static str> {
        match self.kind {
            ParamKind::Borrowed { dialect, .. } => dialect,
            ParamKind::Extracted | ParamKind::Model { .. } => None,
        }
    }
}

/// Whether a marked method of the block takes a transaction or a connection.
pub fn uses_database(block: &ItemImpl) -> bool {
    block.items.iter().any(|item| {
        let ImplItem::Fn(method) = item else { return false };
        method.attrs.iter().any(|attribute| name_of(attribute).ends_with("_handler"))
            && typed(&method.sig).any(|declared| Param::parse(declared).dialect().is_some())
    })
}

/// The parameters other than `self`.
fn typed(signature: &Signature) -> impl Iterator<Item = &PatType> {
    signature.inputs.iter().filter_map(|argument| match argument {
        FnArg::Typed(typed) => Some(typed),
        FnArg::Receiver(_) => None,
    })
}

/// Whether a type, or what it refers to, has this name.
pub fn is_named(ty: &Type, name: &str) -> bool {
    match referent(ty) {
        Type::Path(path) => path.path.segments.last().is_some_and(|last| last.ident == name),
        Type::Group(group) => is_named(&group.elem, name),
        _ => false,
    }
}

fn reference(ty: &Type) -> Option<&syn::TypeReference> {
    match ty {
        Type::Reference(reference) => Some(reference),
        Type::Group(group) => reference(&group.elem),
        Type::Paren(paren) => reference(&paren.elem),
        _ => None,
    }
}

/// The `T` of `&T`, `&mut T` or `T`.
fn referent(ty: &Type) -> &Type {
    reference(ty).map_or(ty, |reference| &reference.elem)
}

/// The `T` of `&T` only.
fn shared_referent(ty: &Type) -> Option<&Type> {
    reference(ty).filter(|reference| reference.mutability.is_none()).map(|shared| &*shared.elem)
}

/// Rewrites a type so that it means the same outside its signature, and notes what cannot.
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
            // These bind lifetimes of their own, which must keep their names.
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
