//! Sets the tag fields of a parameter's models, from `#[model(..)]` and from the command.
//!
//! The macro on a handler cannot see a model's fields, nor the macro on a model the command's, so
//! the two meet in these traits.

use super::Model;
use crate::error::Error;
use crate::limits::DECISION_MODELS;
use crate::message::fields::contains;
use crate::message::{Erased, Field};

/// A model's tag field whose name hashes to `NAME`. An aggregate's id is also called `id`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no `#[tag]` field of this name",
    label = "name a field with `#[tag]`, or for an aggregate write `id = ..`"
)]
pub trait TagAt<const NAME: u64, T> {
    /// Sets the field.
    fn set(&mut self, value: T);
}

/// The type of a model's tag field.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a model's tag",
    label = "it needs `Display + Clone`; for several values, a decision takes a slice of models"
)]
pub trait ModelText {
    /// The tag's text.
    fn text(&self) -> String;
}

#[diagnostic::do_not_recommend]
impl<T: std::fmt::Display + Clone> ModelText for T {
    fn text(&self) -> String {
        self.to_string()
    }
}

/// An erased value finds what the empty text finds.
#[cfg(feature = "personal")]
#[diagnostic::do_not_recommend]
impl<T: std::fmt::Display> ModelText for crate::message::personal::value::Personal<T> {
    fn text(&self) -> String {
        self.get().map(T::to_string).unwrap_or_default()
    }
}

/// A value for a tag field of the type `T`.
#[diagnostic::on_unimplemented(
    message = "expected a `{T}` for this field of the model, found `{Self}`",
    label = "convert it; or for an `Option` take `Option<&Model>`, and for a list `&[Model]`"
)]
pub trait TagValue<T> {
    /// The value, owned.
    fn into_value(self) -> T;
}

#[diagnostic::do_not_recommend]
impl<T> TagValue<T> for T {
    fn into_value(self) -> T {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<T: Clone> TagValue<T> for &T {
    fn into_value(self) -> T {
        self.clone()
    }
}

#[diagnostic::do_not_recommend]
impl TagValue<String> for &str {
    fn into_value(self) -> String {
        self.to_owned()
    }
}

/// A value for all models of a parameter, or if `IS_LIST` an iterator with one for each.
#[diagnostic::on_unimplemented(
    message = "expected a `{T}`, or an `Option` or an iterator of them, found `{Self}`",
    label = "give values of the type of the model's field"
)]
pub trait TagValues<T, const IS_LIST: bool> {
    /// The values, up to one more than a decision may have.
    fn into_values(self) -> Vec<T>;
}

#[diagnostic::do_not_recommend]
impl<T, V: TagValue<T>> TagValues<T, false> for V {
    fn into_values(self) -> Vec<T> {
        vec![self.into_value()]
    }
}

#[diagnostic::do_not_recommend]
impl<T, V: IntoIterator<Item: TagValue<T>>> TagValues<T, true> for V {
    fn into_values(self) -> Vec<T> {
        self.into_iter().take(DECISION_MODELS + 1).map(TagValue::into_value).collect()
    }
}

/// Bit `n` says whether `names`, from a `#[model(..)]`, has the model's tag field number `n`.
#[must_use]
pub const fn given_tags<M: Model>(names: &[&str]) -> u8 {
    let mut bits = 0;
    let mut index = 0;
    while index < M::TAGS.len() {
        if contains(names, M::TAGS[index].field) || (M::IS_AGGREGATE && contains(names, "id")) {
            bits |= 1 << index;
        }
        index += 1;
    }
    bits
}

/// Whether `#[model(..)]` names a tag field.
pub struct Given<const IS_GIVEN: bool>;

/// Sets a tag field from the command `C`, unless it is given. `F` is a type with the field's name.
#[diagnostic::on_unimplemented(
    message = "this model needs a value for `{F}`, and `{C}` has no such field of the type `{T}`",
    label = "give the command such a field, or write `#[model({F} = ..)]`"
)]
pub trait Supply<C, const NAME: u64, T, F> {
    /// Sets `field`, if it comes from the command.
    fn supply(_command: &C, _field: &mut T) {}
}

#[diagnostic::do_not_recommend]
impl<C, const NAME: u64, T, F> Supply<C, NAME, T, F> for Given<true> {}

#[diagnostic::do_not_recommend]
impl<C: Field<NAME, T>, const NAME: u64, T: Clone, F> Supply<C, NAME, T, F> for Given<false> {
    fn supply(command: &C, field: &mut T) {
        field.clone_from(command.field());
    }
}

/// A model whose tag fields come from the command `C`, but for those that the tuple `G` has as given.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a model",
    label = "put `#[decision_model]` or `#[aggregate]` on its struct"
)]
pub trait FromCommand<C, G> {
    /// Sets those fields.
    fn fill(&mut self, command: &C);
}

type Setter<M> = Box<dyn FnMut(&mut M)>;

/// The models of one parameter, while their fields are gathered.
pub struct Blanks<M> {
    setters: Vec<Setter<M>>,
    /// The length of each list of values.
    lengths: Vec<usize>,
}

impl<M> Default for Blanks<M> {
    fn default() -> Self {
        Self { setters: Vec::new(), lengths: Vec::new() }
    }
}

impl<M: 'static> Blanks<M> {
    /// Gives a field its value.
    pub fn one<const NAME: u64, T: Clone + 'static>(&mut self, value: impl TagValue<T>)
    where
        M: TagAt<NAME, T>,
    {
        let value = value.into_value();
        self.setters.push(Box::new(move |model| model.set(value.clone())));
    }

    /// Gives a field one value, or one for each model.
    pub fn each<const NAME: u64, T: Clone + 'static, const IS_LIST: bool>(
        &mut self,
        values: impl TagValues<T, IS_LIST>,
    ) where
        M: TagAt<NAME, T>,
    {
        let values = values.into_values();
        self.lengths.extend(IS_LIST.then_some(values.len()));
        let mut next = 0;
        self.setters.push(Box::new(move |model| {
            values.get(next).into_iter().for_each(|value| model.set(value.clone()));
            next += usize::from(IS_LIST);
        }));
    }

    /// The models. An `Option` is none if any of its values is.
    pub fn build<C, G>(mut self, command: &C, is_slice: bool) -> Result<Vec<Box<Erased>>, Error>
    where
        M: Model + FromCommand<C, G>,
    {
        let count = self.lengths.iter().copied().min().unwrap_or(1);
        if self.lengths.iter().any(|&length| if is_slice { length != count } else { length > 1 }) {
            return Err(Error::invalid(format!(
                "the lists for `{}` have the lengths {:?}; a slice needs equal ones, and an `Option` at most 1",
                std::any::type_name::<M>(),
                self.lengths
            )));
        }
        let model = |_| {
            let mut model = M::blank();
            model.fill(command);
            self.setters.iter_mut().for_each(|set| set(&mut model));
            Box::new(model) as _
        };
        Ok((0..count).map(model).collect())
    }
}
