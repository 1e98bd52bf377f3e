//! What lets a `#[model]` parameter take a decision model or an aggregate.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Ident, Member};

use super::fields::Field;

/// The most `#[tag]` fields of one model. A parameter says of each whether `#[model(..)]` gives it.
pub const MODEL_TAGS: usize = 8;

/// A field that says which events a model folds.
pub struct KeyField<'a> {
    pub field: &'a Field,
    pub tag: String,
    /// An `Option<TagFunction>`.
    pub with: TokenStream,
}

pub fn generate(model: &Ident, keys: &[KeyField], is_aggregate: bool) -> TokenStream {
    let flags: Vec<_> = (0..MODEL_TAGS).map(|index| format_ident!("__G{index}")).collect();
    let (mut tags, mut texts, mut setters) = (Vec::new(), Vec::new(), Vec::new());
    let (mut labels, mut bounds, mut fills) = (Vec::new(), Vec::new(), Vec::new());
    for (KeyField { field: Field { member, name, ty, .. }, tag, with }, flag) in
        keys.iter().zip(&flags)
    {
        tags.push(quote!(__p::ModelTag { field: #name, name: #tag, with: #with }));
        let text = if is_aggregate {
            quote_spanned!(ty.span()=> <#ty as __d::Id>::__text)
        } else {
            quote_spanned!(ty.span()=> <#ty as __p::ModelText>::text)
        };
        texts.push(quote!(#text(&self.#member)));
        let alias = (is_aggregate && name != "id").then_some("id");
        setters.extend([&**name].into_iter().chain(alias).map(|name| {
            quote! {
                impl __p::TagAt<{ __p::name_hash(#name) }, #ty> for #model {
                    fn set(&mut self, __value: #ty) { self.#member = __value; }
                }
            }
        }));
        // A type with the field's name lets the compiler's error name the field.
        let label = match member {
            Member::Named(name) => name.clone(),
            Member::Unnamed(index) => format_ident!("_{}", index.index),
        };
        let supply = quote!(__p::Supply<__C, { __p::name_hash(#name) }, #ty, __fields::#label>);
        bounds.push(quote!(#flag: #supply));
        fills.push(quote!(<#flag as #supply>::supply(__command, &mut self.#member);));
        labels.push(label);
    }
    quote! {
        impl __p::Model for #model {
            type Itself = Self;
            const TAGS: &'static [__p::ModelTag] = &[#(#tags),*];
            const IS_AGGREGATE: bool = #is_aggregate;

            fn blank() -> Self {
                <#model as ::core::default::Default>::default()
            }

            fn texts(&self) -> ::std::vec::Vec<::std::string::String> {
                ::std::vec![#(#texts),*]
            }
        }
        #(#setters)*
        #[allow(non_camel_case_types, dead_code)]
        mod __fields {
            #(pub struct #labels;)*
        }
        impl<__C, #(#flags),*> __p::FromCommand<__C, (#(#flags),*)> for #model where #(#bounds),* {
            fn fill(&mut self, __command: &__C) {
                #(#fills)*
            }
        }
    }
}
