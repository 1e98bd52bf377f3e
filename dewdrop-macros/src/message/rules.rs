//! `#[validate]` rules, which the `validator` crate implements.
//!
//! Its derive takes only structs with named fields. So the rules of a tuple struct or a variant move
//! to a hidden struct of that kind, which is checked on copies of the fields. A query's rules do too,
//! since a derive above `#[query]`, which no macro sees, may have given it `Validate` already.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Attribute, Data, DeriveInput, Field, Fields, Ident, Member, Meta, parse_quote};

use super::{mentions, number_in, options_in, options_of, own_type, within_options};
use crate::support::item::is_named;
use crate::support::{dewdrop_name, fields, handler, placeholder};

const BOUNDS: [&str; 4] = ["min", "max", "exclusive_min", "exclusive_max"];

/// What a type does with its rules.
#[derive(Clone, Copy, PartialEq)]
pub enum Owner {
    Command,
    /// A query with a `Validate` of its own leaves those rules to its handler.
    Query,
    /// A value object always implements `Validate`, so that `#[validate(nested)]` takes it.
    ValueObject,
}

/// A type's `#[validate]` attributes.
pub struct Rules {
    owner: Owner,
    first: Option<Span>,
    has_own_derive: bool,
    has_nested: bool,
}

/// The code that checks a type.
pub struct Checks {
    pub items: TokenStream,
    /// A block that gives the rules which `self` breaks, and those which the value objects in it break.
    pub broken_rules: TokenStream,
}

fn is_rule(attribute: &Attribute) -> bool {
    attribute.path().is_ident("validate")
}

/// The fields of a struct, or of each variant with its name.
fn bodies(data: &mut Data) -> Vec<(Option<&Ident>, &mut Fields)> {
    match data {
        Data::Struct(data) => vec![(None, &mut data.fields)],
        Data::Enum(data) => {
            data.variants.iter_mut().map(|one| (Some(&one.ident), &mut one.fields)).collect()
        }
        Data::Union(_) => Vec::new(),
    }
}

fn all_fields(data: &mut Data) -> impl Iterator<Item = &mut Field> {
    bodies(data).into_iter().flat_map(|(_, fields)| fields.iter_mut())
}

impl Rules {
    pub fn parse(item: &mut DeriveInput, owner: Owner) -> Self {
        let mut attributes = item.attrs.clone();
        attributes.extend(all_fields(&mut item.data).flat_map(|field| field.attrs.clone()));
        if let Data::Enum(data) = &item.data {
            attributes.extend(data.variants.iter().flat_map(|variant| variant.attrs.clone()));
        }
        let is_also_command = || {
            mentions(&item.attrs, "validate", "crate")
                || item.attrs.iter().any(|attribute| is_named(attribute, "command"))
        };
        let has_own_derive = mentions(&item.attrs, "derive", "Validate")
            || (owner == Owner::Query && is_also_command());
        if !cfg!(feature = "validation") && !has_own_derive && owner != Owner::Query {
            // No derive will claim the rules, so each would be an unknown attribute.
            item.attrs.retain(|attribute| !is_rule(attribute));
            all_fields(&mut item.data).for_each(|field| field.attrs.retain(|one| !is_rule(one)));
        }
        Self {
            owner,
            first: attributes.iter().find(|attribute| is_rule(attribute)).map(Spanned::span),
            has_own_derive,
            has_nested: mentions(&attributes, "validate", "nested"),
        }
    }

    pub fn generate(&self, item: &mut DeriveInput) -> Checks {
        let mut items = TokenStream::new();
        let mistake = match (self.owner, self.first) {
            (Owner::Query, _) => None,
            (_, Some(at)) if !cfg!(feature = "validation") => {
                Some((at, "`#[validate]` needs the cargo feature `validation` of `dewdrop`"))
            }
            // A derived `Validate` would leave out the values inside, even with no rule of its own.
            (Owner::ValueObject, at) if self.has_own_derive => Some((
                at.unwrap_or_else(Span::call_site),
                "a value object has `Validate` already; remove that derive",
            )),
            _ => None,
        };
        items.extend(mistake.map(|(at, advice)| placeholder(at, advice)).map(|it| quote!(#it;)));
        if !cfg!(feature = "validation") {
            return Checks { items, broken_rules: quote!({ __d::Validator::new() }) };
        }
        let (names, inner) = check_value_objects(item);
        let own = self.check_own_rules(item, &mut items);
        if self.owner == Owner::ValueObject && !self.has_own_derive {
            let value = &item.ident;
            items.extend(quote! {
                impl __d::validator::Validate for #value {
                    fn validate(&self) -> ::core::result::Result<(), __d::validator::ValidationErrors> {
                        __p::with_inner(#own, #inner)
                    }
                }
            });
        }
        let broken_rules =
            quote!({ __p::in_field_order(__p::broken_rules(#own), #inner, &[#(#names),*]) });
        Checks { items, broken_rules }
    }

    /// An expression for the outcome of the type's own rules. What that needs is added to `items`.
    fn check_own_rules(&self, item: &mut DeriveInput, items: &mut TokenStream) -> TokenStream {
        let passed = quote!(::core::result::Result::Ok(()));
        let validate = quote!(__d::validator::Validate::validate(self));
        if !self.needs_derive() {
            return if self.first.is_some() && self.owner == Owner::Command {
                validate
            } else {
                passed
            };
        }
        items.extend(replace_decimal_ranges(item));
        let has_names =
            matches!(&item.data, Data::Struct(data) if matches!(data.fields, Fields::Named(_)));
        let is_query = self.owner == Owner::Query;
        if !has_names || (is_query && !item.attrs.iter().any(is_rule)) {
            let (copies, check) = check_copies(item);
            items.extend(copies);
            return if is_query {
                quote!({
                    use __p::{HasValidate as _, LacksValidate as _};
                    if (&&__p::ValueProbe::<Self>::IT).has_validate() { #passed } else { #check }
                })
            } else {
                check
            };
        }
        let [derive, path] = derive_attributes();
        item.attrs.insert(0, derive);
        item.attrs.push(path);
        if self.owner != Owner::ValueObject {
            return validate;
        }
        // With a context, the derive leaves `Validate` to us, and ours covers the values inside too.
        let context = format!("::{}::__private::NoContext", dewdrop_name());
        item.attrs.push(parse_quote!(#[validate(context = #context)]));
        quote!(__d::validator::ValidateArgs::validate_with_args(self, &__p::NoContext))
    }

    /// For `nested`, the `Validate` derive calls the trait's method without importing the trait.
    pub fn imports(&self) -> Option<TokenStream> {
        (self.needs_derive() && self.has_nested).then(|| {
            let dewdrop = dewdrop_name();
            quote!(#[allow(unused_imports)] use ::#dewdrop::validator::Validate as _;)
        })
    }

    fn needs_derive(&self) -> bool {
        cfg!(feature = "validation") && self.first.is_some() && !self.has_own_derive
    }
}

/// A field's name in a violation. The one field of a newtype stands for the whole, and has none.
fn path_of(variant: Option<&Ident>, member: &Member, count: usize) -> String {
    let is_whole = count == 1 && matches!(member, Member::Unnamed(_));
    let field = (!is_whole).then(|| fields::name_of_member(member));
    let parts: Vec<_> =
        variant.map(|one| one.unraw().to_string()).into_iter().chain(field).collect();
    parts.join(".")
}

/// The pattern of one body, which binds each of `members` by reference, and the names that it binds.
fn pattern(variant: Option<&Ident>, members: &[&Member]) -> (TokenStream, Vec<Ident>) {
    let bound: Vec<_> = (0..members.len()).map(|index| format_ident!("__field{index}")).collect();
    let variant = variant.map(|name| quote!(::#name));
    (quote!(Self #variant { #(#members: ref #bound,)* .. }), bound)
}

/// The paths of all fields, and an expression for the violations of the value objects in them.
pub fn check_value_objects(item: &mut DeriveInput) -> (Vec<String>, TokenStream) {
    let (mut names, mut arms) = (Vec::new(), Vec::new());
    for (variant, fields) in bodies(&mut item.data) {
        let members: Vec<_> = fields.members().collect();
        let (pattern, bound) = pattern(variant, &members.iter().collect::<Vec<_>>());
        let mut checks = TokenStream::new();
        for ((field, member), bound) in fields.iter().zip(&members).zip(bound) {
            let (path, ty) = (path_of(variant, member, members.len()), &field.ty);
            let mut add = |method| {
                checks.extend(quote!(__p::add_within(&mut __found, #path, (&&__p::ValueProbe::<#ty>::IT).#method(#bound));));
            };
            if !mentions(&field.attrs, "validate", "skip") {
                add(quote!(broken_in_keys));
                // `nested` has the `validator` crate check the values, and twice at each level of a
                // recursive type would take for ever.
                if !mentions(&field.attrs, "validate", "nested") {
                    add(quote!(broken_rules));
                }
            }
            names.push(path);
        }
        arms.push(quote!(#[allow(unused_variables)] #pattern => { #checks }));
    }
    let check = quote!({
        use __p::{HoldsKeys as _, HoldsNoValues as _, HoldsValues as _};
        #[allow(unused_mut)]
        let mut __found = __d::Validator::new();
        match *self { #(#arms)* }
        __found
    });
    (names, check)
}

fn derive_attributes() -> [Attribute; 2] {
    let dewdrop = dewdrop_name();
    let validator = format!("::{dewdrop}::validator");
    [
        parse_quote!(#[derive(::#dewdrop::validator::Validate)]),
        parse_quote!(#[validate(crate = #validator)]),
    ]
}

/// Moves each body's rules to a hidden struct. Gives those structs, and the expression that checks them.
fn check_copies(item: &mut DeriveInput) -> (TokenStream, TokenStream) {
    let [derive, path] = derive_attributes();
    let advice = "only a struct with named fields takes a rule as a whole; put this on a field";
    let mut misplaced: Vec<_> = item.attrs.extract_if(.., |one| is_rule(one)).collect();
    if let Data::Enum(data) = &mut item.data {
        for variant in &mut data.variants {
            misplaced.extend(variant.attrs.extract_if(.., |one| is_rule(one)));
        }
    }
    let errors: Vec<_> = misplaced.iter().map(|rule| placeholder(rule.span(), advice)).collect();
    let (mut copies, mut arms) = (Vec::new(), Vec::new());
    for (index, (variant, fields)) in bodies(&mut item.data).into_iter().enumerate() {
        let members: Vec<_> = fields.members().collect();
        let compares = fields.iter().any(|field| mentions(&field.attrs, "validate", "must_match"));
        let (mut copied, mut names, mut declared, mut paths) = (vec![], vec![], vec![], vec![]);
        for (field, member) in fields.iter_mut().zip(&members) {
            let rules: Vec<_> = field.attrs.extract_if(.., |one| is_rule(one)).collect();
            if compares || !rules.is_empty() {
                let name = field.ident.clone().unwrap_or_else(|| format_ident!("_{}", member));
                let (text, ty) = (name.to_string(), own_type(&field.ty, &item.ident));
                let path = path_of(variant, member, members.len());
                declared.push(quote!(#(#rules)* #name: #ty));
                paths.push(quote!((#text, #path)));
                names.push(name);
                copied.push(member);
            }
        }
        let (pattern, bound) = pattern(variant, &copied);
        if copied.is_empty() {
            arms.push(quote!(#pattern => ::core::result::Result::Ok(()),));
            continue;
        }
        let copy = format_ident!("__Rules{index}");
        copies.push(quote!(#derive #path #[allow(dead_code)] struct #copy { #(#declared),* }));
        arms.push(quote! {
            #pattern => __p::validate_as(&#copy { #(#names: ::core::clone::Clone::clone(#bound)),* }, &[#(#paths),*]),
        });
    }
    let items = quote!(use __d::validator::Validate as _; #(#errors;)* #(#copies)*);
    (items, quote!(match *self { #(#arms)* }))
}

/// The `validator` crate has `range` for Rust's own numbers only. So on a decimal, the rule becomes a
/// `custom` one, whose function this gives.
fn replace_decimal_ranges(item: &mut DeriveInput) -> TokenStream {
    let ident = &item.ident;
    let mut functions = Vec::new();
    for field in all_fields(&mut item.data) {
        let ty = within_options(&field.ty);
        if !["Decimal", "BigDecimal"].iter().any(|name| handler::is_named(ty, name)) {
            continue;
        }
        for attribute in field.attrs.iter_mut().filter(|attribute| is_rule(attribute)) {
            let mut rules = options_of(std::slice::from_ref(attribute), "validate");
            let Some(rule) = rules.iter_mut().find(|rule| rule.path().is_ident("range")) else {
                continue;
            };
            let is_bound = |option: &Meta| BOUNDS.iter().any(|name| option.path().is_ident(name));
            let (bounds, others): (Vec<_>, Vec<_>) =
                options_in(rule).into_iter().partition(is_bound);
            let bounds =
                bounds.iter().filter_map(|bound| bound.require_name_value().ok()).map(|bound| {
                    let (name, value) = (crate::support::written(&bound.path), &bound.value);
                    match number_in(value) {
                        Some(text) => {
                            quote!((#name, <#ty as ::core::str::FromStr>::from_str(#text).ok()))
                        }
                        None => quote!((#name, ::core::option::Option::Some(#value))),
                    }
                });
            let function = format_ident!("__range{}", functions.len());
            functions.push(quote! {
                fn #function(__value: &#ty) -> ::core::result::Result<(), __d::validator::ValidationError> {
                    __p::check_range(__value, &[#(#bounds),*])
                }
            });
            *rule = parse_quote!(custom(function = #ident::#function #(, #others)*));
            *attribute = parse_quote!(#[validate(#(#rules),*)]);
        }
    }
    if functions.is_empty() { TokenStream::new() } else { quote!(impl #ident { #(#functions)* }) }
}
