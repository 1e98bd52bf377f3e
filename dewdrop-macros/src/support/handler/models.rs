//! A handler's `#[model]` parameters.

use proc_macro2::{Group, Ident, Spacing, TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{
    Attribute, Expr, GenericArgument, Meta, MetaNameValue, PatType, PathArguments, Token, Type,
};

use super::{Handler, Param, ParamKind, shared_referent, typed};
use crate::support::model_impls::MODEL_TAGS;
use crate::support::{Report, written};

#[derive(Clone, Copy, PartialEq)]
enum Arity {
    One,
    Optional,
    Slice,
}

impl Arity {
    /// The name of the runtime's functions for it.
    fn function(self) -> Ident {
        format_ident!("{}", ["one", "optional", "slice"][self as usize])
    }
}

/// The marker on a parameter.
pub(super) struct ModelMarker {
    /// The fields in `#[model(..)]`, with their expressions.
    values: Vec<(Ident, Expr)>,
    errors: Report,
}

impl ModelMarker {
    /// Takes `#[model]` off a parameter. A longer path is another crate's attribute.
    pub(super) fn take(declared: &mut PatType) -> Option<Self> {
        let is_model = |attribute: &mut Attribute| attribute.path().is_ident("model");
        let mut markers = declared.attrs.extract_if(.., is_model);
        let first = markers.next()?;
        let mut parsed = Self { values: Vec::new(), errors: Report::default() };
        for repeated in markers {
            parsed.errors.error(repeated, "this parameter has `#[model]` already; remove one");
        }
        if !matches!(first.meta, Meta::Path(_)) {
            parsed.parse_values(&first);
        }
        Some(parsed)
    }

    fn parse_values(&mut self, marker: &Attribute) {
        let advice =
            "expected the model's fields with their values, as in `#[model(id = cmd.from)]`";
        let Ok(pairs) =
            marker.parse_args_with(Punctuated::<MetaNameValue, Token![,]>::parse_terminated)
        else {
            return self.errors.error(marker, advice);
        };
        for MetaNameValue { path, value, .. } in pairs {
            match path.get_ident() {
                None => self.errors.error(path, advice),
                Some(name) if self.values.iter().any(|(other, _)| other == name) => {
                    let advice = "this field has a value already; for several models, take a slice and give an iterator";
                    self.errors.error(name, advice);
                }
                Some(name) => self.values.push((name.clone(), value)),
            }
        }
    }

    fn uses(&self, name: &str) -> bool {
        self.values.iter().any(|(_, value)| mentions(value.to_token_stream(), name))
    }

    /// Whether an expression uses a name that this parameter binds.
    pub(super) fn uses_parameter(&self, declared: &PatType) -> bool {
        names_in(declared.pat.to_token_stream()).iter().any(|name| self.uses(name))
    }
}

/// The model in a parameter's type, which is `&M`, `Option<&M>` or `&[M]`.
fn model_in(ty: &Type) -> Option<(Arity, &Type)> {
    match (shared_referent(ty), ty) {
        (Some(Type::Slice(slice)), _) => Some((Arity::Slice, &slice.elem)),
        (Some(model), _) => Some((Arity::One, model)),
        (None, Type::Group(group)) => model_in(&group.elem),
        (None, Type::Path(path)) => {
            let last = path.path.segments.last().filter(|last| last.ident == "Option")?;
            let PathArguments::AngleBracketed(arguments) = &last.arguments else { return None };
            let GenericArgument::Type(inner) = arguments.args.first()? else { return None };
            Some((Arity::Optional, shared_referent(inner)?))
        }
        _ => None,
    }
}

fn names_in(pattern: TokenStream) -> Vec<String> {
    let names = pattern.into_iter().flat_map(|token| match token {
        TokenTree::Ident(name) if name != "_" => vec![name.unraw().to_string()],
        TokenTree::Group(group) => names_in(group.stream()),
        _ => Vec::new(),
    });
    names.collect()
}

/// Whether `name` may be used as a variable, also in a format string. A field of that name is not.
fn mentions(tokens: TokenStream, name: &str) -> bool {
    let (mut is_field, mut is_range) = (false, false);
    tokens.into_iter().any(|token| {
        let is_found = match &token {
            TokenTree::Ident(own) => !is_field && own.unraw() == name,
            TokenTree::Group(group) => mentions(group.stream(), name),
            TokenTree::Literal(text) => text.to_string().contains(&format!("{{{name}")),
            TokenTree::Punct(_) => false,
        };
        let dot = match &token {
            TokenTree::Punct(punct) if punct.as_char() == '.' => Some(punct.spacing()),
            _ => None,
        };
        is_field = dot == Some(Spacing::Alone) && !is_range;
        is_range = dot == Some(Spacing::Joint);
        is_found
    })
}

/// The expression stands outside the handler's `impl` block, where `self` means nothing.
fn without_self(tokens: TokenStream) -> TokenStream {
    let mut tokens = tokens.into_iter().peekable();
    let mut replaced = TokenStream::new();
    while let Some(token) = tokens.next() {
        let is_path =
            matches!(tokens.peek(), Some(TokenTree::Punct(next)) if next.as_char() == ':');
        replaced.extend([match token {
            TokenTree::Ident(name) if name == "self" && !is_path => format_ident!("__this").into(),
            TokenTree::Group(group) => {
                let mut inner = Group::new(group.delimiter(), without_self(group.stream()));
                inner.set_span(group.span());
                TokenTree::Group(inner)
            }
            other => other,
        }]);
    }
    replaced
}

impl Param {
    pub(super) fn marker(&self) -> Option<&ModelMarker> {
        match &self.kind {
            ParamKind::Model { marker, .. } => Some(marker),
            _ => None,
        }
    }

    /// The argument for a `#[model]` parameter, which is the handler's model number `index`.
    pub(super) fn model_argument(&self, index: usize) -> Option<TokenStream> {
        let (arity, model) = model_in(&self.ty)?;
        let function = arity.function();
        Some(quote!(__models.#function::<#model>(#index)?))
    }
}

impl<O> Handler<O> {
    pub(super) fn validate_models(&self, report: &mut Report) {
        for (index, param) in self.params.iter().enumerate() {
            let Some(marker) = param.marker() else { continue };
            report.absorb(marker.errors.clone());
            let ty = &param.declared.ty;
            let later = self.params[index..].iter().filter(|other| other.marker().is_some());
            match (
                model_in(ty),
                later.into_iter().find(|other| marker.uses_parameter(&other.declared)),
            ) {
                (None, _) => {
                    report.error(ty, "take a model as `&Model`, `Option<&Model>` or `&[Model]`")
                }
                (Some((Arity::Slice, _)), _)
                    if marker.values.is_empty() && !marker.errors.has_errors() =>
                {
                    report.error(
                        ty,
                        "a slice needs an iterator, as in `#[model(sku = cmd.skus.clone())]`",
                    );
                }
                (_, Some(other)) if !std::ptr::eq(other, param) => {
                    let name = written(&other.declared.pat);
                    let advice = format!(
                        "models are read in order; move `{name}` before the one that uses it"
                    );
                    report.error(&param.declared.pat, advice);
                }
                _ => {}
            }
        }
    }

    /// The `#[model(..)]` parameter, if any, whose expression uses `self`.
    pub fn model_using_self(&self) -> Option<&PatType> {
        let uses_self = |param: &&Param| param.marker().is_some_and(|marker| marker.uses("self"));
        self.params.iter().find(uses_self).map(|param| &param.declared)
    }

    /// The handler's `ModelParameter`s.
    pub fn model_parameters(&self) -> Vec<TokenStream> {
        self.params
            .iter()
            .enumerate()
            .filter_map(|(at, param)| self.model_parameter(at, param))
            .collect()
    }

    fn model_parameter(&self, at: usize, param: &Param) -> Option<TokenStream> {
        let marker = param.marker()?;
        let (arity, model) = model_in(&param.ty)?;
        // These have the type's span, so that the compiler's errors point there.
        let span = model.span();
        let (blanks, command) = (Ident::new("__blanks", span), Ident::new("__source", span));
        let model = &quote_spanned!(span=> <#model as __p::Model>::Itself);
        let (bindings, is_dependent) = self.bindings(marker, at);
        let setters = marker.values.iter().map(|(name, value)| {
            let field = name.unraw().to_string();
            let tokens = without_self(value.to_token_stream());
            // A field of the command or of a model is only borrowed.
            let owned = match value {
                Expr::Field(_) | Expr::Index(_) => quote_spanned!(value.span()=> ::core::clone::Clone::clone(&#tokens)),
                _ => tokens,
            };
            match arity {
                Arity::One => quote_spanned!(name.span()=> __p::Blanks::<#model>::one::<{ __p::name_hash(#field) }, _>(&mut #blanks, #owned);),
                _ => quote_spanned!(name.span()=> __p::Blanks::<#model>::each::<{ __p::name_hash(#field) }, _, _>(&mut #blanks, #owned);),
            }
        });
        let names = marker.values.iter().map(|(name, _)| name.unraw().to_string());
        let flags = (0..MODEL_TAGS)
            .map(|bit| quote_spanned!(span=> __p::Given<{ __GIVEN >> #bit & 1 == 1 }>));
        let (message, function) = (&self.message, arity.function());
        let is_slice = arity == Arity::Slice;
        let select = quote_spanned! {span=>
            const __GIVEN: u8 = __p::given_tags::<#model>(&[#(#names),*]);
            #[allow(unused_mut)]
            let mut #blanks = <__p::Blanks<#model> as ::core::default::Default>::default();
            #(#setters)*
            __p::Blanks::<#model>::build::<#message, (#(#flags),*)>(#blanks, #command, #is_slice)
        };
        let new = Ident::new(&function.to_string(), span);
        let new = quote_spanned!(span=> __p::ModelParameter::#new::<#model>);
        Some(quote! {
            #new(#is_dependent, |__state, __command, __context, __models| {
                let __command = __p::downcast::<#message>(__command)?;
                let #command = __command;
                #(#bindings)*
                #select
            })
        })
    }

    /// The variables that a marker's expressions use, and whether one is the aggregate or a model.
    fn bindings(&self, marker: &ModelMarker, at: usize) -> (Vec<TokenStream>, bool) {
        let bind = |declared: &PatType, value: TokenStream| {
            let pattern = &declared.pat;
            marker.uses_parameter(declared).then(|| quote!(#[allow(unused)] let #pattern = #value;))
        };
        let owner = &self.owner;
        let state = quote!(__p::downcast::<#owner>(__state)?);
        let own = match typed(&self.signature).next() {
            _ if self.is_method => marker.uses("self").then(|| quote!(let __this = #state;)),
            Some(first) if self.has_owner => bind(first, state),
            _ => None,
        };
        let mut is_dependent = own.is_some();
        let command =
            self.message_param.as_ref().and_then(|one| bind(&one.declared, quote!(__command)));
        let mut bindings: Vec<_> = own.into_iter().chain(command).collect();
        for (index, param) in self.params.iter().enumerate() {
            let is_model = param.marker().is_some();
            let binding =
                bind(&param.declared, self.argument(param)).filter(|_| !is_model || index < at);
            is_dependent |= is_model && binding.is_some();
            bindings.extend(binding);
        }
        (bindings, is_dependent)
    }
}
