//! What `#[dewdrop_cache(stored)]` adds to a cache: `#[index]`, the row's type, and a constant for
//! each field.

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Fields, Ident, ItemStruct};

use crate::message;
use crate::support::fields::{self, Field, Marked};
use crate::support::{Flag, Parsed, Report, fail_at, written};

/// With the primary key's own columns, a PostgreSQL table and a SQLite statement have room for these.
const MOST_INDEXES: usize = 100;

#[derive(Default, FromMeta)]
#[darling(default)]
struct IndexOptions {
    each: Flag,
    then: Option<Ident>,
}

pub struct Row {
    hash: TokenStream,
    fields: Vec<Field>,
    indexes: Vec<Marked<IndexOptions>>,
}

/// A field that queries can name.
struct Column<'a> {
    field: &'a Field,
    is_each: bool,
    is_indexed: bool,
    /// The names of the fields that follow it in an index.
    then: Vec<String>,
}

impl Row {
    pub fn parse(hash: TokenStream, item: &mut ItemStruct) -> Self {
        Self {
            hash,
            fields: fields::all(item),
            indexes: fields::parse(item, "index", Parsed::from_marker),
        }
    }

    /// `keys` are the fields of the primary key and of the foreign keys.
    pub fn validate(&mut self, keys: &[&Field], report: &mut Report) {
        let lists: Vec<_> = self
            .indexes
            .iter()
            .filter(|one| one.options.each.is_present())
            .map(|one| one.field.name.clone())
            .collect();
        let mut count = 0;
        self.indexes.retain(|Marked { field, marker, options }| {
            count += 1;
            let then = options.then.as_ref().map(|then| then.unraw().to_string());
            let next = then.as_ref().map(|then| self.fields.iter().find(|other| other.name == *then));
            let is_list = lists.contains(&field.name);
            let advice = match next {
                _ if !options.validate(report) => return false,
                _ if count > MOST_INDEXES => format!("a stored cache has up to {MOST_INDEXES} indexes"),
                _ if is_list != options.each.is_present() || (is_list && keys.iter().any(|key| key.name == field.name)) => {
                    "a field with `#[index(each)]` is indexed only by its items; remove one marker".to_owned()
                }
                Some(None) => "`then` names another field of this struct, and there is no such field".to_owned(),
                Some(Some(next)) if next.name == field.name || lists.contains(&next.name) => {
                    "`then` names another field, by which rows are ordered; it cannot be this one or a list".to_owned()
                }
                _ => return true,
            };
            report.error(marker, advice);
            false
        });
    }

    fn columns<'a>(&'a self, keys: &[&Field]) -> Vec<Column<'a>> {
        let then_of =
            |index: &Marked<IndexOptions>| Some(index.options.then.as_ref()?.unraw().to_string());
        let column = |field: &'a Field| {
            let own: Vec<_> =
                self.indexes.iter().filter(|index| index.field.name == field.name).collect();
            let mut then: Vec<_> = own.iter().copied().filter_map(then_of).collect();
            then.sort();
            then.dedup();
            let is_indexed = !own.is_empty() || keys.iter().any(|key| key.name == field.name);
            let follows = self.indexes.iter().filter_map(then_of).any(|name| name == field.name);
            let is_each = own.iter().any(|index| index.options.each.is_present());
            (is_indexed || follows).then_some(Column { field, is_each, is_indexed, then })
        };
        self.fields.iter().filter_map(column).collect()
    }

    /// The member of `Cached` that describes the row, and the items beside that `impl`.
    pub fn generate(
        &self,
        item: &ItemStruct,
        primary: &[&Field],
        foreign: &[&Field],
    ) -> (TokenStream, TokenStream) {
        let cache = &item.ident;
        let hash = &self.hash;
        let columns = self.columns(&[primary, foreign].concat());
        let index_of = |name: &str| columns.iter().position(|column| column.field.name == name);
        let types = columns.iter().map(|column| {
            generate_column(cache, column, column.then.iter().filter_map(|then| index_of(then)))
        });
        let primary_columns = primary.iter().filter_map(|key| index_of(&key.name));
        let foreign = foreign.iter().map(|Field { name, ty, .. }| {
            let column = index_of(name);
            quote!((#column, <__p::RowProbe<#ty>>::EACH_KEY))
        });
        let each_part = match primary {
            [] | [_] => quote!(__visit(__key)),
            parts => {
                let types = parts.iter().map(|part| &part.ty);
                let numbers = (0..parts.len()).map(syn::Index::from);
                quote!(if let ::core::option::Option::Some(__key) = __key.downcast_ref::<(#(#types),*)>() { #(__visit(&__key.#numbers);)* })
            }
        };
        let constants = self.fields.iter().zip(&item.fields).map(|(field, source)| {
            let index = index_of(&field.name);
            generate_constant(field, source, index.map(|index| (index, &columns[index])))
        });
        let constants = matches!(item.fields, Fields::Named(_))
            .then(|| quote!(#[allow(dead_code)] impl #cache { #(#constants)* }));
        let skipped = message::fields_with(item, message::SKIPS, "");
        let lost = fail_at(
            cache.span(),
            "a stored row would lose a field with `#[serde(skip)]`; remove that, or the field",
        );
        let items = quote! {
            use __p::{NoBlock as _, RequiredKey as _, Unordered as _};
            const __COLUMNS: &[__p::ColumnType] = &[#(#types),*];
            const __ROW: __p::RowType = __p::RowType::new::<#cache>(__p::RowShape {
                token_hashes: [#hash, <__p::RowProbe<#cache>>::BLOCK.0],
                handlers: <__p::RowProbe<#cache>>::BLOCK.1,
                columns: __COLUMNS,
                primary: &[#(#primary_columns),*],
                each_part: |__key, __visit| #each_part,
                foreign: &[#(#foreign),*],
            });
            const _: () = if !<[&str]>::is_empty(#skipped) { #lost };
            #constants
        };
        (
            quote!(
                const ROW: ::core::option::Option<&'static __p::RowType> =
                    ::core::option::Option::Some(&__ROW);
            ),
            items,
        )
    }
}

/// The type of a column's values, which for a list is that of its items.
fn value_type(Column { field: Field { ty, .. }, is_each, .. }: &Column<'_>) -> TokenStream {
    if *is_each { quote_spanned!(ty.span()=> <#ty as __p::Collection>::Item) } else { quote!(#ty) }
}

fn generate_column(
    cache: &Ident,
    column: &Column<'_>,
    then: impl Iterator<Item = usize>,
) -> TokenStream {
    let Column { field: Field { member, name, ty, .. }, is_each, is_indexed, .. } = column;
    let written_type = written(ty);
    let value_type = value_type(column);
    let visit = match is_each {
        true => {
            quote_spanned!(ty.span()=> <#ty as __p::Collection>::each_item(&__row.#member, __visit))
        }
        false => quote!(__visit(&__row.#member)),
    };
    quote! {
        __p::ColumnType {
            name: #name,
            written_type: #written_type,
            is_each: #is_each,
            is_indexed: #is_indexed,
            then: &[#(#then),*],
            each_value: |__row, __visit| if let ::core::option::Option::Some(__row) = __row.downcast_ref::<#cache>() { #visit },
            value_type: <__p::RowProbe<#value_type>>::VALUE_TYPE,
        }
    }
}

fn generate_constant(
    field: &Field,
    source: &syn::Field,
    column: Option<(usize, &Column<'_>)>,
) -> TokenStream {
    let Field { name, ty, .. } = field;
    let visibility = &source.vis;
    let Some(own) = &source.ident else { return TokenStream::new() };
    let constant = format_ident!("{}", name.to_uppercase(), span = own.span());
    let doc = format!("The field `{name}`, for the filters and orders of `Table::find`.");
    let (index, attribute, value, kind) = match column {
        Some((index, column)) => (
            index,
            quote!(#[doc = #doc]),
            value_type(column),
            if column.is_each { quote!(Each) } else { quote!(Whole) },
        ),
        None => (usize::MAX, quote!(#[doc(hidden)]), quote!(#ty), quote!(NoIndex)),
    };
    quote! {
        #attribute
        #visibility const #constant: __d::Column<Self, #value, __p::#kind> = __d::Column::__at(#index);
    }
}
