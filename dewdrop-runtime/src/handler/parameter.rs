//! The parameters that a handler may take after its message.

use std::any::{TypeId, type_name};
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::context::{CommandContext, EventContext, MessageContext, QueryContext};
use crate::error::Error;

/// A handler parameter of your own, read from the message's context.
///
/// An error refuses the message: the handler does not run, and the caller gets the error.
pub trait FromContext: Sized {
    /// Reads the value.
    ///
    /// # Errors
    /// Usually [`Error::refused`], if the message lacks what the value needs.
    fn from_context(context: &MessageContext) -> Result<Self, Error>;

    #[doc(hidden)]
    fn need() -> Option<Need> {
        None
    }
}

/// A value that was given to `Builder::provide`. `Inject<Dewdrop>` is always there.
pub struct Inject<T>(Arc<T>);

impl<T> Deref for Inject<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> Clone for Inject<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: fmt::Debug> fmt::Debug for Inject<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<T: Send + Sync + 'static> FromContext for Inject<T> {
    fn from_context(context: &MessageContext) -> Result<Self, Error> {
        let value =
            context.host.provided(TypeId::of::<T>()).and_then(|value| value.downcast().ok());
        value.map(Self).ok_or_else(|| Need::of::<T>().unmet_in("a handler parameter"))
    }

    fn need() -> Option<Need> {
        Some(Need::of::<T>())
    }
}

/// A value that the builder has to provide.
#[derive(Clone, Copy)]
pub struct Need {
    pub(crate) value: TypeId,
    name: &'static str,
}

impl Need {
    fn of<T: 'static>() -> Self {
        Self { value: TypeId::of::<T>(), name: type_name::<T>() }
    }

    pub(crate) fn unmet_in(&self, handler: &str) -> Error {
        let name = self.name;
        Error::configuration(format!(
            "{handler} takes `Inject<{name}>`; give the builder one with `.provide(..)`, and in a test pass that to `Fixture::with`"
        ))
    }
}

/// A parameter of a handler whose context is a `C`.
#[diagnostic::on_unimplemented(
    message = "this handler cannot take a `{Self}`",
    label = "expected `&{C}`, `Inject<T>`, or a type that implements `FromContext`",
    note = "in a command handler or a decision, a model has `#[model]` before it"
)]
pub trait Parameter<'a, C>: Sized {
    /// Reads the argument from the context.
    fn extract(context: &'a C) -> Result<Self, Error>;

    /// What the builder has to provide for this parameter.
    fn need() -> Option<Need> {
        None
    }
}

#[diagnostic::do_not_recommend]
impl<'a, C: Deref<Target = MessageContext>, T: FromContext> Parameter<'a, C> for T {
    fn extract(context: &'a C) -> Result<Self, Error> {
        T::from_context(context)
    }

    fn need() -> Option<Need> {
        <T as FromContext>::need()
    }
}

macro_rules! context_parameter {
    ($($context:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl<'a> Parameter<'a, $context> for &'a $context {
            fn extract(context: &'a $context) -> Result<Self, Error> {
                Ok(context)
            }
        }
    )*};
}

context_parameter!(CommandContext, QueryContext, EventContext);
