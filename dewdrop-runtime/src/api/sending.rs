//! Sending and scheduling: messages that are stored now and delivered later, taking effect once.

use std::time::SystemTime;

use super::command_call::HandledBy;
use super::dewdrop::Dewdrop;
use crate::aggregate::repository;
use crate::commit::Command;
use crate::engine::handle::Handle;
use crate::error::Error;
use crate::handler::outgoing::{EncodeAction, due_time};
use crate::handler::{CommandContext, EventContext, MessageContext, Outgoing};
use crate::limits::EVENT_BYTES;
use crate::message::naming::PUBLISHED;
use crate::message::{AnyEvent, Cause, Event, Events, JsonFormat, Metadata, readable};
use crate::saga::context::SagaContext;
use crate::tenant::addressed::Addressed;
use crate::work::{Action, Blob, ScheduleToken, SentCommand};

impl Dewdrop {
    /// Stores a command, to be sent once at `at` or soon after, by whichever node is up. If it is
    /// refused, it becomes a dead letter of `dewdrop-outbox`.
    ///
    /// # Errors
    /// If the command has no handler in this application, or cannot be stored.
    pub fn schedule_command<C: Command + HandledBy<H, R, E>, H, R, E>(
        &self,
        at: SystemTime,
        command: C,
    ) -> impl Future<Output = Result<ScheduleToken, Error>> + Send + use<C, H, R, E> {
        let access = self.access.clone();
        async move {
            let handle = access.enter(Addressed::of(&command)).await?;
            handle.engine.command_route::<C>()?;
            schedule(&handle, at, sending(command, None)).await
        }
    }

    /// Stores an event, to be published once at `at` or soon after.
    ///
    /// # Errors
    /// If the event cannot be stored.
    pub fn schedule_event<E: Event>(
        &self,
        at: SystemTime,
        event: E,
    ) -> impl Future<Output = Result<ScheduleToken, Error>> + Send + use<E> {
        let access = self.access.clone();
        async move {
            let handle = access.enter(Addressed::of(&event)).await?;
            schedule(&handle, at, publishing(event, handle.context(None, Metadata::default())))
                .await
        }
    }

    /// Cancels a scheduled message. The result is `false` if the message has fired, or was
    /// cancelled before.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn cancel_schedule(&self, token: ScheduleToken) -> Result<bool, Error> {
        let handle = self.access.clone().enter(Addressed::of(&token)).await?;
        let services = &handle.engine.services;
        services.outbox.cancel(token, services.settings.clock.micros()).await
    }
}

async fn schedule(
    handle: &Handle,
    at: SystemTime,
    encode: impl EncodeAction,
) -> Result<ScheduleToken, Error> {
    let services = &handle.engine.services;
    let action = services.keyring.with_keys(encode).await??;
    let now = services.settings.clock.micros();
    // These ids sort in the order of their creation, so schedules for the same moment do too.
    let token = ScheduleToken { due: due_time(at), id: crate::random::ordered_id() };
    services.outbox.schedule(token, action, now).await.map(|()| token)
}

/// Encodes a command as the stored action that sends it.
fn sending<C: Command>(command: C, cause: Option<Cause>) -> impl EncodeAction {
    move || {
        let encode_again = |json: &[u8]| JsonFormat::of::<C>().encode_again(json);
        let encode =
            || readable::storable(&readable::to_json(&command)?, EVENT_BYTES, &encode_again);
        let payload = encode().map_err(|cause| {
            let message =
                format!("the command `{}` cannot be stored for sending: {cause}", C::NAME);
            Error::encoding(message)
        })?;
        let (name, module) = (C::NAME.into(), C::MODULE.into());
        Ok(Action::Send(SentCommand { name, module, payload, cause: cause.clone() }))
    }
}

/// Encodes one event that belongs to no aggregate, with the correlation and the metadata of
/// `cause`.
pub(crate) fn encode_published(events: &Events, cause: &MessageContext) -> Result<AnyEvent, Error> {
    let services = cause.host.services();
    let stream =
        services.naming.stream(PUBLISHED, &events.published_id()).map_err(Error::invalid)?;
    let encoded = repository::encode(services, &stream, 0, &events.0, cause, None)?.pop();
    encoded.ok_or_else(Error::mismatch::<Events>)
}

/// Encodes an event as the stored action that publishes it.
fn publishing(event: impl Event, cause: MessageContext) -> impl EncodeAction {
    let events = Events::new().with(event);
    move || {
        let event = encode_published(&events, &cause)?;
        Ok(Action::Publish {
            stream: event.stream().to_owned(),
            event_type: event.event_type().to_owned(),
            payload: Blob::of(event.payload()),
            metadata: Blob::of(event.data().metadata()),
        })
    }
}

impl CommandContext {
    fn outgoing(&self) -> &Outgoing {
        &self.outgoing
    }
}

impl SagaContext {
    fn outgoing(&self) -> &Outgoing {
        &self.outgoing
    }
}

impl EventContext {
    #[track_caller]
    fn outgoing(&self) -> &Outgoing {
        self.outgoing.as_deref().expect(
            "only an `#[event_processor]`, a `#[saga]` or a SQL read model that is not `inline` can \
             send from an event handler; move the handler to one",
        )
    }
}

macro_rules! senders {
    ($($context:ty: $condition:literal, $panics:literal;)*) => {$(
        impl $context {
            /// Queues a command, which is sent with one effect, in order,
            #[doc = $condition]
            ///
            /// # Panics
            #[doc = $panics]
            #[track_caller]
            pub fn send<C: Command + HandledBy<H, R, E>, H, R, E>(&self, command: C) {
                self.outgoing().push(self, sending(command, Some(self.cause())));
            }

            /// As [`Self::send`], for an event that belongs to no aggregate.
            #[track_caller]
            pub fn publish(&self, event: impl Event) {
                self.outgoing().push(self, publishing(event, self.correlated()));
            }

            /// As [`Self::send`], but not before `at`.
            #[track_caller]
            pub fn schedule_command<C: Command + HandledBy<H, R, E>, H, R, E>(
                &self,
                at: SystemTime,
                command: C,
            ) -> ScheduleToken {
                let action = sending(command, Some(self.cause()));
                self.outgoing().schedule(self, at, action)
            }

            /// As [`Self::publish`], but not before `at`.
            #[track_caller]
            pub fn schedule_event(&self, at: SystemTime, event: impl Event) -> ScheduleToken {
                let action = publishing(event, self.correlated());
                self.outgoing().schedule(self, at, action)
            }

            /// Queues the cancelling of a scheduled message. If the message has fired, nothing
            /// happens.
            #[track_caller]
            pub fn cancel_schedule(&self, token: ScheduleToken) {
                self.outgoing().push(self, move || Ok(Action::Cancel(token)));
            }
        }
    )*};
}

senders! {
    CommandContext: "if and only if this command commits.", "After the handler has returned.";
    SagaContext: "if the handler succeeds.", "Never.";
    EventContext: "if the handler succeeds.",
        "Outside a processor, a saga or a SQL read model that is not `inline`, or after the handler has returned.";
}
