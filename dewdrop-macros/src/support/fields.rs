//! A struct's fields, and those with a marker.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Attribute, ItemStruct, Member, Type};

use super::item::{conditions, take};
use super::report::Report;

#[derive(Clone)]
pub struct Field {
    pub member: Member,
    pub name: String,
    pub ty: Type,
    pub conditions: TokenStream,
}

pub fn all(item: &ItemStruct) -> Vec<Field> {
    let fields = item.fields.iter().zip(item.fields.members());
    fields
        .map(|(field, member)| {
            let name = match &member {
                Member::Named(name) => name.unraw().to_string(),
                Member::Unnamed(index) => index.index.to_string(),
            };
            Field { member, name, ty: field.ty.clone(), conditions: conditions(&field.attrs) }
        })
        .collect()
}

/// Takes `marker` off the fields that have it.
pub fn marked(item: &mut ItemStruct, marker: &str) -> Vec<(Field, Attribute)> {
    let fields = all(item).into_iter().zip(&mut item.fields);
    fields
        .flat_map(|(field, source)| {
            take(&mut source.attrs, marker)
                .into_iter()
                .map(move |attribute| (field.clone(), attribute))
        })
        .collect()
}

/// The one field with `marker`, if any has it.
pub fn only(
    item: &mut ItemStruct,
    marker: &str,
    report: &mut Report,
) -> Option<(Field, Attribute)> {
    let mut fields = marked(item, marker).into_iter();
    let first = fields.next()?;
    for (_, attribute) in fields {
        report.error(
            attribute,
            format!(
                "only one field can have `#[{marker}]`, and `{}` has it; remove one",
                first.0.name
            ),
        );
    }
    Some(first)
}

/// The one field with a marker that takes no options.
pub fn id(item: &mut ItemStruct, marker: &str, report: &mut Report) -> Option<Field> {
    let (field, attribute) = only(item, marker, report)?;
    let options = report.arguments(&attribute);
    report.no_options(options, &format!("`#[{marker}]` takes no options"));
    Some(field)
}

/// Stands in for a missing id's type, so that code which has the right one gets no error of its own.
pub fn likely_id_type(item: &ItemStruct) -> TokenStream {
    let id = all(item).into_iter().find(|field| field.name.ends_with("id"));
    id.map_or_else(|| quote!(__d::Uuid), |Field { ty, .. }| quote!(#ty))
}

/// The fields' names, as a slice.
pub fn names(item: &ItemStruct) -> TokenStream {
    let names =
        all(item).into_iter().map(|Field { name, conditions, .. }| quote!(#conditions #name));
    quote!(&[#(#names),*])
}

/// Lets generated code elsewhere read each field by its name.
pub fn accessors(item: &ItemStruct) -> TokenStream {
    let owner = &item.ident;
    let accessors = all(item).into_iter().map(|Field { member, name, ty, conditions }| {
        quote! {
            #conditions
            impl __p::Field<{ __p::name_hash(#name) }, #ty> for #owner {
                fn field(&self) -> &#ty { &self.#member }
            }
        }
    });
    accessors.collect()
}
