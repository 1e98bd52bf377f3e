//! The parameters that a handler may take after its message.

use std::any::{TypeId, type_name};
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::context::{CommandContext, EventContext, MessageContext, QueryContext};
use crate::error::Error;
use crate::message::Erased;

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
///
/// An `Arc<T>` that was given serves too. So for `Inject<dyn Mailer>`, provide an `Arc<dyn Mailer>`.
pub struct Inject<T: ?Sized>(Arc<T>);

impl<T: ?Sized> Deref for Inject<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: ?Sized> Clone for Inject<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: fmt::Debug + ?Sized> fmt::Debug for Inject<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<T: Send + Sync + ?Sized + 'static> FromContext for Inject<T> {
    fn from_context(context: &MessageContext) -> Result<Self, Error> {
        let need = Need::of::<T>();
        let [plain, shared] = need.values;
        let provided = |value| context.host.provided(value);
        let value =
            provided(plain).and_then(|held| held.downcast_ref::<Arc<T>>().cloned()).or_else(|| {
                provided(shared)?.downcast_ref::<Arc<Arc<T>>>().map(|outer| Arc::clone(&**outer))
            });
        value.map(Self).ok_or_else(|| need.unmet_in("a handler parameter"))
    }

    fn need() -> Option<Need> {
        Some(Need::of::<T>())
    }
}

/// The form in which a provided value is kept. The inner `Arc` is there since `Any` gives back only
/// sized types, and `Inject` takes others too.
pub(crate) fn provided<T: Send + Sync + 'static>(value: T) -> Arc<Erased> {
    Arc::new(Arc::new(value))
}

/// A value that the builder has to provide.
#[derive(Clone, Copy)]
pub struct Need {
    /// The types of which either will do: the value's own, and an `Arc` of it.
    pub(crate) values: [TypeId; 2],
    name: &'static str,
}

impl Need {
    fn of<T: ?Sized + 'static>() -> Self {
        Self { values: [TypeId::of::<T>(), TypeId::of::<Arc<T>>()], name: type_name::<T>() }
    }

    pub(crate) fn unmet_in(&self, handler: &str) -> Error {
        let name = self.name;
        let what =
            if name.starts_with("dyn ") { format!("an `Arc<{name}>`") } else { "one".into() };
        Error::configuration(format!(
            "{handler} takes `Inject<{name}>`; give the builder {what} with `.provide(..)`, and in a test pass that to `Fixture::with`"
        ))
    }
}

/// A parameter of a handler whose context is a `C`.
#[diagnostic::on_unimplemented(
    message = "this handler cannot take a `{Self}`",
    label = "expected `&{C}`, `Inject<T>`, or a type that implements `FromContext`",
    note = "in a command handler or a decision, a model has `#[model]` before it",
    note = "an injected type is `Send + Sync`; for `Inject<dyn Mailer>`, write `trait Mailer: Send + Sync`"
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
