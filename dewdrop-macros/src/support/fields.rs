//! A struct's fields, and the markers on them.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Attribute, ItemStruct, Member, Type};

use super::item::{name_of, take};
use super::options::Parsed;
use super::report::Report;

#[derive(Clone)]
pub struct Field {
    pub member: Member,
    pub name: String,
    pub ty: Type,
}

pub fn all(item: &ItemStruct) -> Vec<Field> {
    let fields = item.fields.iter().zip(item.fields.members());
    fields
        .map(|(field, member)| Field {
            name: name_of_member(&member),
            member,
            ty: field.ty.clone(),
        })
        .collect()
}

pub fn name_of_member(member: &Member) -> String {
    match member {
        Member::Named(name) => name.unraw().to_string(),
        Member::Unnamed(index) => index.index.to_string(),
    }
}

/// A field with a marker, whose options are an `O`.
pub struct Marked<O> {
    pub field: Field,
    pub marker: Attribute,
    pub options: Parsed<O>,
}

/// Takes the marker `name` off the fields that have it.
pub fn parse<O>(
    item: &mut ItemStruct,
    name: &str,
    parse_options: fn(&Attribute) -> Parsed<O>,
) -> Vec<Marked<O>> {
    let mut marked = Vec::new();
    for (field, source) in all(item).into_iter().zip(&mut item.fields) {
        for marker in take(&mut source.attrs, name) {
            marked.push(Marked { field: field.clone(), options: parse_options(&marker), marker });
        }
    }
    marked
}

/// Checks a marker that only one field may have, and that field's options.
pub fn validate_unique<O>(marked: &[Marked<O>], report: &mut Report) {
    let Some((first, others)) = marked.split_first() else { return };
    for Marked { marker, .. } in others {
        let advice = format!(
            "only one field can have `#[{}]`, and `{}` has it; remove one",
            name_of(marker),
            first.field.name
        );
        report.error(marker, advice);
    }
    first.options.validate(report);
}

/// The field with `#[aggregate_id]` or `#[entity_id]`.
pub struct IdField(Vec<Marked<()>>);

impl IdField {
    pub fn parse(item: &mut ItemStruct, marker: &str) -> Self {
        Self(parse(item, marker, Parsed::none_on))
    }

    pub fn validate(&self, report: &mut Report) {
        validate_unique(&self.0, report);
    }

    pub fn get(&self) -> Option<&Field> {
        self.0.first().map(|marked| &marked.field)
    }

    /// The id's type. Without the marker it is a guess, so that commands and events with the right
    /// type get no error of their own.
    pub fn type_or_guess(&self, item: &ItemStruct) -> TokenStream {
        let guess = || all(item).into_iter().find(|field| field.name.ends_with("id"));
        let id = self.get().cloned().or_else(guess);
        id.map_or_else(|| quote!(__d::Uuid), |Field { ty, .. }| quote!(#ty))
    }
}

/// The fields' names, as a slice.
pub fn names(item: &ItemStruct) -> TokenStream {
    let names = all(item).into_iter().map(|field| field.name);
    quote!(&[#(#names),*])
}

/// Lets generated code elsewhere read each field by its name.
pub fn accessors(item: &ItemStruct) -> TokenStream {
    let owner = &item.ident;
    let accessors = all(item).into_iter().map(|Field { member, name, ty }| {
        quote! {
            impl __p::Field<{ __p::name_hash(#name) }, #ty> for #owner {
                fn field(&self) -> &#ty { &self.#member }
            }
        }
    });
    accessors.collect()
}
