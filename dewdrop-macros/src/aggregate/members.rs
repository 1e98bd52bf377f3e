//! `#[entity_member]`, on the fields of an aggregate that hold entities.

use darling::FromMeta;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Ident, ItemStruct};

use crate::support::fields::{self, Field, Marked};
use crate::support::{Code, Parsed, Report};

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Options {
    routing_key: Option<Ident>,
}

pub type Member = Marked<Options>;

pub fn parse(item: &mut ItemStruct) -> Vec<Member> {
    fields::parse(item, "entity_member", Parsed::from_marker)
}

pub fn validate(members: &[Member], report: &mut Report) {
    for member in members {
        member.options.validate(report);
    }
}

/// The member's `HasEntity` impl, and the statement that ties snapshots to the entity's source.
pub fn generate(Marked { field, options, .. }: &Member, aggregate: &Ident) -> Code {
    let Field { member, ty, .. } = field;
    let routing_key = options.routing_key.as_ref().map(|key| key.unraw().to_string());
    let routing_key = routing_key.map_or_else(|| quote!(__E::ID_FIELD), |key| quote!(#key));
    let items = quote! {
        impl<__E: __p::Entity> __p::HasEntity<__E> for #aggregate where #ty: __p::Holds<__E> {
            const ROUTING_KEY: &'static str = #routing_key;

            fn members(&self) -> &dyn __p::Members<Entity = __E> { __p::Holds::members(&self.#member) }
            fn members_mut(&mut self) -> &mut dyn __p::Members<Entity = __E> { __p::Holds::members_mut(&mut self.#member) }
        }
    };
    let statements = quote!(__definition.add_member(<#ty as __p::Members>::entity_source()););
    Code { items, statements }
}
