//! Commands and their handlers.

use std::any::{Any, TypeId};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Error;
use crate::handler::model::{ModelParameter, Models};
use crate::handler::{CommandContext, HandlerInfo, MaybeAsync};
use crate::message::canonical::canonical;
use crate::message::{
    Erased, EventType, Id, JsonFormat, Rules, SameId, Target, ValidationErrors, Verdict,
};
use crate::work::SentCommand;

/// A request for a change, to one aggregate or through a decision. `#[command]` implements this.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a command",
    label = "put `#[command]` on its struct"
)]
pub trait Command: Rules + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The name under which it is stored while it waits: its `name` option, or its struct's name.
    const NAME: &'static str;
    #[doc(hidden)]
    const MODULE: &'static str;
    #[doc(hidden)]
    const FIELDS: &'static [&'static str];
    /// The field that a validation error names if the id is bad.
    #[doc(hidden)]
    const ID_FIELD: &'static str;
    #[doc(hidden)]
    const VALIDATES_MANUALLY: bool;
    #[doc(hidden)]
    fn target(&self, context: &CommandContext) -> Result<Target, Error>;
}

/// A command of any type.
pub(crate) trait AnyCommand: Any + Send + Sync {
    fn name(&self) -> &'static str;
    fn id_field(&self) -> &'static str;
    fn rust_name(&self) -> &'static str {
        std::any::type_name::<Self>()
    }
    /// Checks the rules that are not left to the handler.
    fn check(&self) -> Result<(), ValidationErrors>;
    fn find_target(&self, context: &CommandContext) -> Result<Target, Error>;
    fn to_json(&self) -> serde_json::Result<String>;
    fn to_canonical(&self) -> serde_json::Result<String>;
}

impl<C: Command> AnyCommand for C {
    fn name(&self) -> &'static str {
        C::NAME
    }

    fn id_field(&self) -> &'static str {
        C::ID_FIELD
    }

    fn check(&self) -> Result<(), ValidationErrors> {
        if C::VALIDATES_MANUALLY { Ok(()) } else { self.broken_rules().validate() }
    }

    fn find_target(&self, context: &CommandContext) -> Result<Target, Error> {
        self.target(context)
    }

    fn to_json(&self) -> serde_json::Result<String> {
        serde_json::to_string(self)
    }

    fn to_canonical(&self) -> serde_json::Result<String> {
        canonical(self)
    }
}

/// A command's type, as a value.
#[derive(Clone, Copy)]
pub struct CommandType {
    pub(crate) id: TypeId,
    pub(crate) rust_name: &'static str,
    pub(crate) name: &'static str,
    pub(crate) module: &'static str,
    pub(crate) format: JsonFormat,
    pub(crate) decode: fn(&[u8]) -> serde_json::Result<Arc<dyn AnyCommand>>,
}

impl CommandType {
    /// The type `C`.
    #[must_use]
    pub fn of<C: Command>() -> Self {
        Self {
            id: TypeId::of::<C>(),
            rust_name: std::any::type_name::<C>(),
            name: C::NAME,
            module: C::MODULE,
            format: JsonFormat::of::<C>(),
            decode: |json| Ok(Arc::new(serde_json::from_slice::<C>(json)?)),
        }
    }

    /// The type of a stored command. The module only decides between commands of the same name, so
    /// a command is still found after its module has moved.
    pub(crate) fn stored_as<'a>(
        sent: &SentCommand,
        types: impl Iterator<Item = &'a Self>,
    ) -> Option<&'a Self> {
        let named: Vec<_> = types.filter(|command| command.name == sent.name).collect();
        named.iter().find(|command| named.len() == 1 || command.module == sent.module).copied()
    }

    pub(crate) fn decode(&self, json: &[u8]) -> Result<Arc<dyn AnyCommand>, Error> {
        crate::panics::catch(self.name, || (self.decode)(json))?.map_err(|cause| {
            let message = format!("cannot read the command `{}`: {cause}", self.name);
            Error::decoding(message)
        })
    }
}

/// A command whose target has the type `I`, which is a parameter so that it may be private.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a command",
    label = "put `#[command]` on its struct"
)]
pub trait CommandId<I>: Command {}

/// The type of the id in the command `C`, unless that has none and so is only for a decision.
#[diagnostic::on_unimplemented(
    message = "a command needs `#[aggregate_id]` on the field that names its aggregate",
    label = "mark that field of `{C}`, or handle the command in a `#[decision]`"
)]
pub trait NamesAggregate<C> {}

#[diagnostic::do_not_recommend]
impl<C, I: Id> NamesAggregate<C> for I {}

/// The target of a command that has no id, and so is never asked for one.
pub fn no_target() -> Result<Target, Error> {
    Err(Error::mismatch::<Target>())
}

/// Finds the aggregate of a command that has no `#[aggregate_id]` field. Name the resolver in
/// `#[command(target = ..)]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot find a command's aggregate",
    label = "implement `dewdrop::TargetResolver` for it"
)]
pub trait TargetResolver {
    /// The type of the aggregate's id.
    type Id: Id;

    /// The id, usually from the command's metadata. Interceptors have run by then.
    ///
    /// # Errors
    /// Usually [`Error::refused`], if the command names no aggregate.
    fn resolve(context: &CommandContext) -> Result<Self::Id, Error>;

    #[doc(hidden)]
    fn __target(context: &CommandContext) -> Result<Target, Error> {
        Self::resolve(context).map(Target::new)
    }
}

/// [`TargetResolver`] as a bound for generated code, so that the compiler does not report a missing
/// implementation twice.
pub trait Resolves<I> {}

impl<R: TargetResolver> Resolves<R::Id> for R {}

/// What a command needs of its aggregate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precondition {
    /// `init`: the aggregate must not exist yet.
    New,
    /// The aggregate must exist, if it has an `init` handler.
    Existing,
    /// `create_if_missing`: the aggregate may exist or not.
    Either,
}

type Decide = for<'a> fn(
    &'a Erased,
    &'a Erased,
    &'a CommandContext,
    &'a Models,
) -> Result<MaybeAsync<'a, Verdict>, Error>;

/// One `#[command_handler]` or `#[decision]`.
pub struct CommandHandler {
    pub(crate) info: HandlerInfo,
    pub(crate) command: CommandType,
    pub(crate) returns: Vec<EventType>,
    pub(crate) precondition: Precondition,
    pub(crate) is_async: bool,
    /// Its `#[model]` parameters.
    pub models: Vec<ModelParameter>,
    /// Calls the handler with the aggregate, or `()` if it has none, and the command.
    pub(crate) decide: Decide,
    /// Writes the handler's reply as JSON, if the reply's type allows that.
    #[cfg(feature = "edge")]
    pub encoder: Option<crate::message::codec::Encoder>,
    /// Gives the schema of the handler's reply.
    #[cfg(feature = "edge")]
    pub reply_schema: crate::message::wire::SchemaOf,
}

impl CommandHandler {
    /// A handler of `C`, in an aggregate whose id is an `I`.
    pub fn new<C: CommandId<T>, T: SameId<I> + NamesAggregate<C>, I>(
        info: HandlerInfo,
        precondition: Precondition,
        is_async: bool,
        add_returned_types: fn(&mut Vec<EventType>),
        decide: Decide,
    ) -> Self {
        Self { precondition, ..Self::of_decision::<C>(info, is_async, add_returned_types, decide) }
    }

    /// A handler of `C` that belongs to no aggregate.
    pub fn of_decision<C: Command>(
        info: HandlerInfo,
        is_async: bool,
        add_returned_types: fn(&mut Vec<EventType>),
        decide: Decide,
    ) -> Self {
        let mut returns = Vec::new();
        add_returned_types(&mut returns);
        Self {
            info,
            command: CommandType::of::<C>(),
            returns,
            precondition: Precondition::Either,
            is_async,
            models: Vec::new(),
            decide,
            #[cfg(feature = "edge")]
            encoder: None,
            #[cfg(feature = "edge")]
            reply_schema: crate::message::wire::anything,
        }
    }
}
