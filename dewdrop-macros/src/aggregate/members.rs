//! `#[entity_member]`, on the fields of an aggregate that hold entities.

use crate::support::fields;
use crate::support::report::Report;
use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Ident, ItemStruct};

#[derive(Default, FromMeta)]
#[darling(default)]
struct MemberOptions {
    routing_key: Option<Ident>,
}

/// An aggregate's `#[entity_member]`s: their items, and the statements that tie snapshots to them.
pub fn expand_members(item: &mut ItemStruct, report: &mut Report) -> (TokenStream, TokenStream) {
    let aggregate = item.ident.clone();
    let (mut items, mut statements) = (TokenStream::new(), TokenStream::new());
    for (fields::Field { member, ty, conditions, .. }, marker) in
        fields::marked(item, "entity_member")
    {
        let options: MemberOptions = report.options_of(&marker);

        let routing_key = options.routing_key.map(|key| key.unraw().to_string());
        let routing_key = routing_key.map_or_else(|| quote!(__E::ID_FIELD), |key| quote!(#key));
        items.extend(quote! {
            #conditions
            impl<__E: __p::Entity> __p::HasEntity<__E> for #aggregate where #ty: __p::Holds<__E> {
                const ROUTING_KEY: &'static str = #routing_key;

                fn members(&self) -> &dyn __p::Members<Entity = __E> { __p::Holds::members(&self.#member) }
                fn members_mut(&mut self) -> &mut dyn __p::Members<Entity = __E> { __p::Holds::members_mut(&mut self.#member) }
            }
        });
        statements.extend(
            quote!(#conditions __definition.depend_on(<#ty as __p::Members>::source_hash());),
        );
    }
    (items, statements)
}
