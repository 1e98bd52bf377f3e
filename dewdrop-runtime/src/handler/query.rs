//! Query handlers, of read models in memory and in SQL tables.

use std::any::{TypeId, type_name};
use std::marker::PhantomData;

use super::call::{HandlerInfo, MaybeAsync};
use super::context::QueryContext;
use crate::error::Error;
use crate::message::validation::{QueryRules, Validator};
use crate::message::{Erased, downcast};

/// The call of a query handler. It takes the model, the query, its context, and the connection if
/// there is one.
pub(crate) type Answer<Q, A> = for<'a> fn(
    &'a Erased,
    &'a Q,
    &'a QueryContext,
    &'a dyn std::any::Any,
) -> Result<MaybeAsync<'a, A>, Error>;

/// Gives the `#[validate]` rules that a query breaks.
pub(crate) type BrokenRules = fn(&Erased) -> Result<Validator, Error>;

/// One `#[query_handler]`.
pub struct QueryHandler {
    pub(crate) info: HandlerInfo,
    pub(crate) query: TypeId,
    pub(crate) query_name: &'static str,
    pub(crate) rules: Option<BrokenRules>,
    /// How the application's edge calls this handler from outside. Only the edge knows the type.
    #[cfg(feature = "edge")]
    pub wire: Option<Box<Erased>>,
    /// A `TypedQueryHandler`.
    pub(crate) typed: Box<Erased>,
}

pub(crate) struct TypedQueryHandler<Q, A> {
    pub target: Option<fn(&Q) -> String>,
    pub answer: Answer<Q, A>,
}

impl QueryHandler {
    /// A handler that answers a `Q` with an `A`. `target` gives the query's aggregate id.
    pub fn new<Q: Send + Sync + 'static, A: Send + 'static>(
        info: HandlerInfo,
        target: Option<fn(&Q) -> String>,
        rules: Option<BrokenRules>,
        answer: Answer<Q, A>,
    ) -> Self {
        Self {
            info,
            query: TypeId::of::<Q>(),
            query_name: type_name::<Q>(),
            rules,
            #[cfg(feature = "edge")]
            wire: None,
            typed: Box::new(TypedQueryHandler { target, answer }),
        }
    }
}

/// A `#[query]` with an `#[aggregate_id]`.
pub trait QueryTarget {
    /// The id, as text.
    fn id_text(&self) -> String;
}

/// Finds out whether `Q` has a target and rules: an inherent constant wins over a trait's.
pub struct QueryProbe<Q>(PhantomData<Q>);

impl<Q: QueryTarget> QueryProbe<Q> {
    /// Gives the query's aggregate id.
    pub const TARGET: Option<fn(&Q) -> String> = Some(Q::id_text);
}

/// See [`QueryProbe`].
pub trait NoQueryTarget<Q> {
    /// `None`, for a query with no aggregate id.
    const TARGET: Option<fn(&Q) -> String> = None;
}

impl<Q> NoQueryTarget<Q> for QueryProbe<Q> {}

impl<Q: QueryRules + 'static> QueryProbe<Q> {
    /// Checks the query's rules.
    pub const RULES: Option<BrokenRules> = Some(|query| Ok(downcast::<Q>(query)?.broken_rules()));
}

/// See [`QueryProbe`].
pub trait NoQueryRules {
    /// `None`, for a query without `#[query]`.
    const RULES: Option<BrokenRules> = None;
}

impl<Q> NoQueryRules for QueryProbe<Q> {}
