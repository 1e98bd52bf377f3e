//! The three stages that every attribute goes through.

use proc_macro2::TokenStream;

use super::report::Report;

/// What an attribute says about the item that it stands on.
pub trait Model<Item> {
    /// Reads the item, and takes the attribute's markers off it. Parsing never fails: malformed
    /// input stays in the model, for `validate` to report.
    fn parse(options: TokenStream, item: &mut Item) -> Self;

    /// Reports mistakes, and drops the parts whose code would only cause further errors. A missing
    /// value, such as an id, is left to `generate`, which puts a `placeholder` in its place.
    fn validate(&mut self, report: &mut Report);

    /// Gives the code for the anonymous scope beside the item, and may add attributes to the item.
    /// It also runs after errors, so that the item's users still find the traits that they need.
    fn generate(&self, item: &mut Item) -> TokenStream;

    /// `use` items for the user's own scope, which generated code otherwise stays out of.
    fn imports(&self) -> Option<TokenStream> {
        None
    }
}

pub fn expand<M: Model<Item>, Item>(
    options: TokenStream,
    item: &mut Item,
    report: &mut Report,
) -> TokenStream {
    let mut model = M::parse(options, item);
    model.validate(report);
    let code = super::scope(model.generate(item));
    code.into_iter().chain(model.imports().unwrap_or_default()).collect()
}

/// The code for some members of an item, split by where it goes.
#[derive(Default)]
pub struct Code {
    pub items: TokenStream,
    /// Statements that change `__definition`, for the function that registers the component.
    pub statements: TokenStream,
}

impl FromIterator<Self> for Code {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut code = Self::default();
        for part in parts {
            code.items.extend(part.items);
            code.statements.extend(part.statements);
        }
        code
    }
}
