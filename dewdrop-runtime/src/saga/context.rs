//! What a saga's handler can do.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::clock::Micros;
use crate::error::Error;
use crate::handler::{MessageContext, Outgoing};
use crate::processor::definition::text_of;

/// The context of a saga's handler. What the handler asks for through this context takes effect
/// together with its changes to the saga, or not at all.
#[derive(Debug)]
pub struct SagaContext {
    pub(crate) message: MessageContext,
    pub(crate) outgoing: Arc<Outgoing>,
    pub(super) changes: Vec<Change>,
}

#[derive(Debug)]
pub(super) enum Change {
    Associate(String, Result<Option<String>, Error>),
    Dissociate(String, Result<Option<String>, Error>),
    Schedule(String, Micros),
    Cancel(String),
    End,
}

impl SagaContext {
    /// Makes events reach this saga whose `association_property` has this name and value.
    ///
    /// Values are compared by their JSON, so a `Uuid` equals its text. `None` associates nothing.
    pub fn associate(&mut self, property: impl Into<String>, value: impl Serialize) {
        self.changes.push(Change::Associate(property.into(), text_of(&value)));
    }

    /// Removes an association.
    pub fn dissociate(&mut self, property: impl Into<String>, value: impl Serialize) {
        self.changes.push(Change::Dissociate(property.into(), text_of(&value)));
    }

    /// Calls the `#[deadline_handler]` of this name once `after` has passed. An earlier deadline of
    /// the same name stays, unless it is cancelled first.
    pub fn schedule_deadline(&mut self, name: impl Into<String>, after: Duration) {
        let due = self.host.services().settings.clock.after(after).max(1);
        self.changes.push(Change::Schedule(name.into(), due));
    }

    /// Cancels this saga's deadlines of this name. If there are none, it does nothing.
    pub fn cancel_deadline(&mut self, name: impl Into<String>) {
        self.changes.push(Change::Cancel(name.into()));
    }

    /// Ends the saga and cancels its deadlines. What the saga has sent still goes out.
    pub fn end(&mut self) {
        self.changes.push(Change::End);
    }
}

impl Deref for SagaContext {
    type Target = MessageContext;

    fn deref(&self) -> &MessageContext {
        &self.message
    }
}
