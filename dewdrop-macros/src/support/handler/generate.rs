//! Generates the pieces of a call to a handler.

use super::{Handler, borrowed_in, is_named, reference};
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::Type;

impl Handler {
    /// Its `HandlerInfo`.
    pub fn info(&self) -> TokenStream {
        let (label, context, sends) = (&self.label, &self.context, &self.sends);
        let extracted = self.parameters.iter().filter(|ty| borrowed_in(ty).is_none());
        let needs = extracted.map(|ty| quote!(<#ty as __p::Parameter<#context>>::need()));
        let database = self
            .parameters
            .iter()
            .find_map(|ty| borrowed_in(ty)?.1)
            .map(|kind| format_ident!("{kind}"));
        let database = crate::support::optional(database.map(|kind| quote!(__p::Dialect::#kind)));
        quote! {
            __p::HandlerInfo { name: ::core::concat!(::core::module_path!(), "::", #label), needs: ::std::vec![#(#needs),*], database: #database, sends: &[#(#sends),*] }
        }
    }

    pub fn parameter_named(&self, name: &str) -> Option<&Type> {
        self.parameters.iter().find(|ty| is_named(ty, name))
    }

    /// Gives `__lent` the type that the handler takes. It comes before any `async` block.
    pub fn borrow(&self) -> Option<TokenStream> {
        let lent = &reference(self.parameters.iter().find(|ty| borrowed_in(ty).is_some())?)?.elem;
        Some(quote!(let __lent = __p::lent::<#lent>(__lent)?;))
    }

    pub fn takes_parameters(&self) -> bool {
        !self.parameters.is_empty()
    }

    /// The call, with `leading` arguments and then those that come from `__context`.
    pub fn call(&self, leading: TokenStream) -> TokenStream {
        let (path, context) = (&self.path, &self.context);
        let names: Vec<_> =
            (0..self.parameters.len()).map(|index| format_ident!("__argument{index}")).collect();
        let values = self.parameters.iter().map(|ty| match borrowed_in(ty) {
            Some(_) => quote!(__lent),
            None => quote!(<#ty as __p::Parameter<#context>>::extract(__context)?),
        });
        let wait = self.is_async.then(|| quote!(.await));
        quote!({
            #(let #names = #values;)*
            #path(#leading #(, #names)*) #wait
        })
    }

    /// A `Result<MaybeAsync>` from `body`, which gives a `Result` and may hold [`Handler::call`].
    pub fn step(&self, body: TokenStream) -> TokenStream {
        if self.is_async {
            quote_spanned!(self.name.span()=> ::core::result::Result::Ok(__p::MaybeAsync::pending(async move { #body })))
        } else {
            quote!(::core::result::Result::map({ #body }, __p::MaybeAsync::Ready))
        }
    }
}
