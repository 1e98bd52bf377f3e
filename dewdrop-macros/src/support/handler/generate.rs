//! Generates the pieces of a call to a handler.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};

use super::{Borrowed, Handler, Param, ParamKind, reference};
use crate::support::{optional, written};

impl<O> Handler<O> {
    /// The handler's `HandlerInfo`.
    pub fn info(&self) -> TokenStream {
        let Self { owner, params, sends, output, .. } = self;
        let name = &self.signature.ident;
        let label =
            if self.is_method { format!("{}::{name}", written(owner)) } else { name.to_string() };
        let context = self.context_type();
        let extracted = params.iter().filter(|param| matches!(param.kind, ParamKind::Extracted));
        let needs =
            extracted.map(|Param { ty, .. }| quote!(<#ty as __p::Parameter<#context>>::need()));
        let dialect = params.iter().find_map(Param::dialect).map(|name| format_ident!("{name}"));
        let database = optional(dialect.map(|dialect| quote!(__p::Dialect::#dialect)));
        quote!({
            use __p::{ErrorHoldsStd as _, ErrorIsPlain as _, ErrorIsStd as _};
            (&&&__p::ErrorProbe::<#output>::IT).register();
            __p::HandlerInfo { name: ::core::concat!(::core::module_path!(), "::", #label), needs: ::std::vec![#(#needs),*], database: #database, sends: &[#(#sends),*] }
        })
    }

    /// Gives `__lent` the type that the handler borrows. The statement goes before
    /// [`Handler::step`]: a future that held the erased `&dyn Any` would not be `Send`.
    pub fn borrow(&self) -> Option<TokenStream> {
        let param = self.params.iter().find(|param| param.is_borrowed())?;
        let borrowed = &reference(&param.ty)?.elem;
        Some(quote!(let __lent = __p::lent::<#borrowed>(__lent)?;))
    }

    /// The call, with `leading` arguments and then one for each [`Param`].
    pub fn call(&self, leading: TokenStream) -> TokenStream {
        let Self { owner, params, .. } = self;
        let name = &self.signature.ident;
        let path = if self.is_method { quote!(<#owner>::#name) } else { quote!(#name) };
        let names: Vec<_> =
            (0..params.len()).map(|index| format_ident!("__argument{index}")).collect();
        let values = params.iter().map(|param| self.argument(param));
        let wait = self.is_async().then(|| quote!(.await));
        quote!({
            #(let #names = #values;)*
            #path(#leading #(, #names)*) #wait
        })
    }

    pub(super) fn argument(&self, param: &Param) -> TokenStream {
        let (ty, context) = (&param.ty, self.context_type());
        match param.kind {
            ParamKind::Borrowed { .. } => quote!(__lent),
            ParamKind::Extracted => quote!(<#ty as __p::Parameter<#context>>::extract(__context)?),
            ParamKind::Model { index, .. } => param.model_argument(index).unwrap_or_default(),
        }
    }

    /// A `Result<MaybeAsync>` from `body`, which gives a `Result` and may hold [`Handler::call`].
    pub fn step(&self, body: TokenStream) -> TokenStream {
        if self.is_async() {
            quote_spanned!(self.signature.ident.span()=> ::core::result::Result::Ok(__p::MaybeAsync::pending(async move { #body })))
        } else {
            quote!(::core::result::Result::map({ #body }, __p::MaybeAsync::Ready))
        }
    }

    fn context_type(&self) -> TokenStream {
        let name = format_ident!("{}", self.shape.context);
        // A saga's handlers borrow the public `SagaContext`, and extract from a hidden type.
        match self.shape.borrowed {
            Some(Borrowed::Saga) => quote!(__p::#name),
            _ => quote!(__d::#name),
        }
    }
}
