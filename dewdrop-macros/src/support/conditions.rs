//! Has the compiler settle each `#[cfg]` and `#[cfg_attr]` on an item's members, before a model sees
//! the item.
//!
//! A macro gets those conditions unevaluated, and cannot evaluate them. So it emits the item twice,
//! with its own attribute on each: as it is if one condition holds, and as it is otherwise. The
//! compiler drops one copy and expands the other, until no condition is left.

use proc_macro2::{TokenStream, TokenTree};
use quote::quote;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, FnArg, ImplItem, Item, Meta, Token, parse_quote};

/// The two copies of `item`, each under `attribute`, or `None` if the item has no condition.
pub fn split(attribute: &TokenStream, item: &Item) -> Option<TokenStream> {
    let settle = |holds| {
        let mut settler = Settler { condition: None, holds };
        let mut copy = item.clone();
        settler.visit_item_mut(&mut copy);
        Some((settler.condition?, copy))
    };
    let ((condition, with), (_, without)) = (settle(true)?, settle(false)?);
    Some(quote! {
        #[cfg(#condition)]
        #attribute
        #with
        #[cfg(not(#condition))]
        #attribute
        #without
    })
}

/// Applies the first condition that it meets, wherever that condition stands.
struct Settler {
    condition: Option<TokenStream>,
    holds: bool,
}

impl Settler {
    /// Settles the attributes of one member, and gives whether the member stays.
    fn keeps(&mut self, attributes: &mut Vec<Attribute>) -> bool {
        let mut stays = true;
        for attribute in std::mem::take(attributes) {
            let is_settled = |(condition, _): &(TokenStream, _)| {
                let chosen = self.condition.get_or_insert_with(|| condition.clone());
                chosen.to_string() == condition.to_string()
            };
            match parse(&attribute).filter(is_settled) {
                None => attributes.push(attribute),
                Some((_, None)) => stays &= self.holds,
                Some((_, Some(added))) if self.holds => {
                    attributes.extend(added.iter().map(|meta| parse_quote!(#[#meta])));
                }
                Some(_) => {}
            }
        }
        stays
    }

    fn retain<T>(
        &mut self,
        members: &mut Punctuated<T, Token![,]>,
        attributes_of: fn(&mut T) -> &mut Vec<Attribute>,
    ) {
        // The pairs keep their commas, since an item with no condition must keep its source hash.
        let pairs = std::mem::take(members).into_pairs();
        let keep = |mut pair: syn::punctuated::Pair<T, _>| {
            self.keeps(attributes_of(pair.value_mut())).then_some(pair)
        };
        *members = pairs.filter_map(keep).collect();
    }
}

impl VisitMut for Settler {
    fn visit_fields_named_mut(&mut self, fields: &mut syn::FieldsNamed) {
        self.retain(&mut fields.named, |field| &mut field.attrs);
    }

    fn visit_fields_unnamed_mut(&mut self, fields: &mut syn::FieldsUnnamed) {
        self.retain(&mut fields.unnamed, |field| &mut field.attrs);
    }

    fn visit_item_enum_mut(&mut self, item: &mut syn::ItemEnum) {
        self.retain(&mut item.variants, |variant| &mut variant.attrs);
        visit_mut::visit_item_enum_mut(self, item);
    }

    fn visit_item_impl_mut(&mut self, block: &mut syn::ItemImpl) {
        block.items.retain_mut(|member| match member {
            ImplItem::Fn(method) => self.keeps(&mut method.attrs),
            _ => true,
        });
        visit_mut::visit_item_impl_mut(self, block);
    }

    fn visit_signature_mut(&mut self, signature: &mut syn::Signature) {
        self.retain(&mut signature.inputs, |argument| match argument {
            FnArg::Receiver(receiver) => &mut receiver.attrs,
            FnArg::Typed(typed) => &mut typed.attrs,
        });
    }

    // A function's body is the compiler's alone.
    fn visit_block_mut(&mut self, _: &mut syn::Block) {}
}

/// The condition of a `#[cfg]` or a `#[cfg_attr]`, and the attributes that the latter adds. A
/// malformed one gives `None`, and is left for the compiler to report.
fn parse(attribute: &Attribute) -> Option<(TokenStream, Option<Punctuated<Meta, Token![,]>>)> {
    let Meta::List(list) = &attribute.meta else { return None };
    let adds = list.path.is_ident("cfg_attr");
    if !adds && !list.path.is_ident("cfg") {
        return None;
    }
    let parser = |input: ParseStream| {
        let mut condition = TokenStream::new();
        while !input.is_empty() && input.parse::<Option<Token![,]>>()?.is_none() {
            condition.extend([input.parse::<TokenTree>()?]);
        }
        Ok((condition, adds.then(|| Punctuated::parse_terminated(input)).transpose()?))
    };
    parser.parse2(list.tokens.clone()).ok().filter(|(condition, _)| !condition.is_empty())
}
