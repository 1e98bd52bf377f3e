//! Code that wraps commands, queries and event deliveries.

use std::any::Any;
use std::fmt::{self, Display};
use std::ops::Deref;
use std::time::Instant;

use futures_util::future::BoxFuture;

use super::context::MessageContext;
use crate::error::{Error, ErrorKind};
use crate::message::Erased;
use crate::panics;

/// Wraps every command, query and delivery of an event to a read model, a processor or a saga.
///
/// A closure `|message: &mut Intercepted| -> Result<(), Error>` is an interceptor that runs before
/// the handler. Implement the trait to await something, or to act afterwards too.
pub trait Interceptor: Send + Sync + 'static {
    /// Returns `Ok(message.proceed().await)` to let the message through, or an error to refuse it.
    ///
    /// Once the message has proceeded, the handler's outcome stands: a later error is only logged,
    /// so that a stored command is never reported as failed.
    fn intercept(
        &self,
        message: Intercepted<'_>,
    ) -> impl Future<Output = Result<Handled, Error>> + Send;
}

impl<F> Interceptor for F
where
    F: Fn(&mut Intercepted<'_>) -> Result<(), Error> + Send + Sync + 'static,
{
    async fn intercept(&self, mut message: Intercepted<'_>) -> Result<Handled, Error> {
        self(&mut message)?;
        Ok(message.proceed().await)
    }
}

/// What is being intercepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MessageKind {
    /// A command, before it is validated.
    Command,
    /// A query.
    Query,
    /// An event, once for each read model, processor or saga that handles it.
    Event,
}

/// A message on its way to its handler. It dereferences to the message's context.
pub struct Intercepted<'a> {
    subject: Subject<'a>,
    context: MessageContext,
    rest: &'a [Box<dyn DynInterceptor>],
    handler: Box<dyn FnOnce(MessageContext) -> BoxFuture<'a, Handled> + Send + 'a>,
    refusal: &'a parking_lot::Mutex<Option<Error>>,
}

/// The message that is being intercepted, without its context.
#[derive(Clone, Copy)]
pub(crate) struct Subject<'a> {
    pub kind: MessageKind,
    pub name: &'a str,
    pub payload: &'a Erased,
}

impl<'a> Intercepted<'a> {
    /// Whether the message is a command, a query or an event.
    #[must_use]
    pub fn kind(&self) -> MessageKind {
        self.subject.kind
    }

    /// The name of the message's type, without the module.
    #[must_use]
    pub fn name(&self) -> &'a str {
        self.subject.name
    }

    /// The message itself, if it is a `T`.
    #[must_use]
    pub fn payload<T: Any>(&self) -> Option<&T> {
        self.subject.payload.downcast_ref()
    }

    /// Sets a metadata value for the interceptors and the handler that follow. A command's
    /// metadata is stored with its events.
    pub fn set_metadata(&mut self, key: impl Into<String>, value: impl Into<String>) {
        self.context.metadata.insert(key.into(), value.into());
    }

    /// Runs the remaining interceptors and the handler.
    pub async fn proceed(self) -> Handled {
        let Some((next, rest)) = self.rest.split_first() else {
            return (self.handler)(self.context).await;
        };
        let refusal = self.refusal;
        let outcome =
            panics::catch_async("an interceptor", next.intercept(Intercepted { rest, ..self }))
                .await;
        outcome.flatten().unwrap_or_else(|error| {
            let handled = Handled { error: Some(error.to_string()) };
            refusal.lock().get_or_insert(error);
            handled
        })
    }
}

impl Deref for Intercepted<'_> {
    type Target = MessageContext;

    fn deref(&self) -> &MessageContext {
        &self.context
    }
}

impl fmt::Debug for Intercepted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Intercepted")
            .field("kind", &self.kind())
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}

/// How a message ended. Only [`Intercepted::proceed`] makes one.
#[derive(Debug)]
pub struct Handled {
    error: Option<String>,
}

impl Handled {
    /// Why the message failed or was refused, if it did not succeed.
    #[must_use]
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }
}

/// An interceptor that logs each message's name, ids, duration and outcome through `tracing`, under
/// the target `dewdrop::messages`. It logs no payload and no metadata.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogMessages;

impl Interceptor for LogMessages {
    async fn intercept(&self, message: Intercepted<'_>) -> Result<Handled, Error> {
        let kind = message.kind();
        let name = message.name();
        let id = message.message_id();
        let correlation_id = message.correlation_id();
        let started = Instant::now();
        let handled = message.proceed().await;
        let elapsed = started.elapsed();
        match handled.error() {
            None => {
                tracing::info!(target: "dewdrop::messages", ?kind, name, %id, %correlation_id, ?elapsed, "handled")
            }
            Some(error) => {
                tracing::warn!(target: "dewdrop::messages", ?kind, name, %id, %correlation_id, ?elapsed, error, "failed");
            }
        }
        Ok(handled)
    }
}

trait DynInterceptor: Send + Sync {
    fn intercept<'a>(&'a self, message: Intercepted<'a>) -> BoxFuture<'a, Result<Handled, Error>>;
}

impl<I: Interceptor> DynInterceptor for I {
    fn intercept<'a>(&'a self, message: Intercepted<'a>) -> BoxFuture<'a, Result<Handled, Error>> {
        Box::pin(async move { Interceptor::intercept(self, message).await })
    }
}

#[derive(Default)]
pub(crate) struct Interceptors(Vec<Box<dyn DynInterceptor>>);

impl Interceptors {
    pub(crate) fn add(&mut self, interceptor: impl Interceptor) {
        self.0.push(Box::new(interceptor));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Runs `handler` inside the interceptors. The outer error is a refusal.
    pub(crate) async fn wrap<
        T: Send,
        E: Display + Send,
        F: Future<Output = Result<T, E>> + Send,
    >(
        &self,
        subject: Subject<'_>,
        context: MessageContext,
        handler: impl FnOnce(MessageContext) -> F + Send,
    ) -> Result<Result<T, E>, Error> {
        let refusal = parking_lot::Mutex::new(None);
        let mut has_started = false;
        let mut outcome = None;
        let started = &mut has_started;
        let ended = &mut outcome;
        let handler = Box::new(move |context| -> BoxFuture<'_, Handled> {
            *started = true;
            Box::pin(async move {
                let result = ended.insert(handler(context).await);
                Handled { error: result.as_ref().err().map(ToString::to_string) }
            })
        });
        Intercepted { subject, context, rest: &self.0, handler, refusal: &refusal }.proceed().await;
        match (outcome, refusal.into_inner()) {
            (Some(outcome), late) => {
                if let Some(error) = late {
                    tracing::warn!(name = subject.name, %error, "an interceptor failed after the handler had run");
                }
                Ok(outcome)
            }
            (None, refusal) => {
                let refusal =
                    refusal.unwrap_or_else(|| Error::refused("an interceptor dropped the message"));
                if has_started && subject.kind == MessageKind::Command {
                    let message = format!(
                        "an interceptor gave up on `{}`, which may still be stored: {refusal}",
                        subject.name
                    );
                    return Err(Error::new(ErrorKind::OutcomeUnknown, message));
                }
                Err(refusal)
            }
        }
    }
}
