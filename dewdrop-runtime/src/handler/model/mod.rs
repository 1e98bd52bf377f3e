//! A handler's `#[model]` parameters: decision models, and aggregates that serve as models.

pub(crate) mod blanks;

use std::any::{TypeId, type_name};

use super::context::CommandContext;
use crate::error::Error;
use crate::message::tag::TagFunction;
use crate::message::{Erased, downcast};

/// A type that a `#[model]` parameter can have.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a model",
    label = "put `#[decision_model]` or `#[aggregate]` on its struct"
)]
pub trait Model: Sized + Send + Sync + 'static {
    /// `Self`. Generated code names a model through this, so that a wrong type gets one error.
    type Itself;
    /// The fields that say which events it folds: those with `#[tag]`, or an aggregate's id.
    const TAGS: &'static [ModelTag];
    /// Whether it is an aggregate.
    const IS_AGGREGATE: bool;
    /// Its `Default`.
    fn blank() -> Self;
    /// The text of each of [`Self::TAGS`].
    fn texts(&self) -> Vec<String>;
}

/// A [`Model`] that is no aggregate.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a decision model",
    label = "put `#[decision_model]` on its struct, as well as on its `impl` block"
)]
pub trait DecisionModel: Model {
    /// For each tag, the error for a handled event that lacks it.
    const ADVICE: &'static [&'static str];
}

/// The error for a handler of `M`, if its event lacks one of the model's tags.
#[must_use]
pub const fn check_tags<M: DecisionModel, E: crate::message::Event>() -> Option<&'static str> {
    let mut index = 0;
    while index < M::TAGS.len() {
        if !crate::message::tag::has_tag(E::OPTIONS.tags, M::TAGS[index].name) {
            return Some(M::ADVICE[index]);
        }
        index += 1;
    }
    None
}

/// One of [`Model::TAGS`].
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct ModelTag {
    pub field: &'static str,
    pub name: &'static str,
    pub with: Option<TagFunction>,
}

/// A model's type, as a value.
#[derive(Clone, Copy)]
pub(crate) struct ModelType {
    pub id: TypeId,
    pub rust_name: &'static str,
    pub tags: &'static [ModelTag],
    pub is_aggregate: bool,
    pub texts: fn(&Erased) -> Result<Vec<String>, Error>,
}

impl ModelType {
    /// The struct's name, for metrics and the map.
    pub(crate) fn name(&self) -> &'static str {
        self.rust_name.rsplit(':').next().unwrap_or(self.rust_name)
    }
}

type Values = Vec<Box<Erased>>;

/// How many models a parameter takes.
#[derive(Clone, Copy)]
pub(crate) enum Arity {
    One,
    Optional,
    /// The functions turn the models into a `Vec` of their type, and back.
    Slice {
        pack: fn(Values) -> Box<Erased>,
        unpack: fn(Box<Erased>) -> Values,
    },
}

/// Gives a parameter's models with no events. It takes the handler's aggregate, the command, its
/// context, and the earlier parameters.
type Select = fn(&Erased, &Erased, &CommandContext, &Models) -> Result<Values, Error>;

/// One `#[model]` parameter.
pub struct ModelParameter {
    pub(crate) model: ModelType,
    pub(crate) arity: Arity,
    /// Whether `select` uses the aggregate or an earlier parameter.
    pub(crate) is_dependent: bool,
    pub(crate) select: Select,
}

impl ModelParameter {
    /// A `&M`.
    pub fn one<M: Model>(is_dependent: bool, select: Select) -> Self {
        let model = ModelType {
            id: TypeId::of::<M>(),
            rust_name: type_name::<M>(),
            tags: M::TAGS,
            is_aggregate: M::IS_AGGREGATE,
            texts: |model| downcast::<M>(model).map(M::texts),
        };
        Self { model, arity: Arity::One, is_dependent, select }
    }

    /// An `Option<&M>`.
    pub fn optional<M: Model>(is_dependent: bool, select: Select) -> Self {
        Self { arity: Arity::Optional, ..Self::one::<M>(is_dependent, select) }
    }

    /// A `&[M]`.
    pub fn slice<M: Model>(is_dependent: bool, select: Select) -> Self {
        let arity = Arity::Slice {
            pack: |models| {
                let typed = models.into_iter().filter_map(|model| model.downcast::<M>().ok());
                Box::new(typed.map(|model| *model).collect::<Vec<M>>())
            },
            unpack: |list| {
                let models = list.downcast::<Vec<M>>().into_iter().flat_map(|models| *models);
                models.map(|model| Box::new(model) as _).collect()
            },
        };
        Self { arity, ..Self::one::<M>(is_dependent, select) }
    }
}

/// The arguments for a handler's `#[model]` parameters.
pub struct Models(pub(crate) Vec<Option<Box<Erased>>>);

pub(crate) static NO_MODELS: Models = Models(Vec::new());

impl Models {
    /// The argument at `index`, for a `&M`.
    pub fn one<M: 'static>(&self, index: usize) -> Result<&M, Error> {
        self.optional(index)?.ok_or_else(Error::mismatch::<M>)
    }

    /// The same for an `Option<&M>`.
    pub fn optional<M: 'static>(&self, index: usize) -> Result<Option<&M>, Error> {
        self.0.get(index).ok_or_else(Error::mismatch::<M>)?.as_deref().map(downcast).transpose()
    }

    /// The same for a `&[M]`.
    pub fn slice<M: 'static>(&self, index: usize) -> Result<&[M], Error> {
        self.one::<Vec<M>>(index).map(Vec::as_slice)
    }
}
