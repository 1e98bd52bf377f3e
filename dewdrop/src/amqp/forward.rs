//! The processor that publishes to an exchange.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use lapin::Confirmation;
use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::types::ShortString;
use tokio::sync::Mutex;

use super::{Broker, Link, message, short};
use crate::__private::edge::{Edge, Sink};
use crate::store::async_trait;
use crate::{AnyEvent, Error};

const MOST_TYPES: usize = 10_000;

type Predicate = Box<dyn Fn(&AnyEvent) -> bool + Send + Sync>;

pub(super) struct Exchange {
    broker: Broker,
    name: ShortString,
    is_wanted: Predicate,
    link: Mutex<Option<Link>>,
    /// The event types whose last event no binding matched, so that each is warned of once.
    unbound: Mutex<HashSet<String>>,
}

impl Exchange {
    pub(super) fn new(broker: Broker, name: ShortString, is_wanted: Predicate) -> Self {
        Self { broker, name, is_wanted, link: Mutex::default(), unbound: Mutex::default() }
    }

    /// A binding may be left out on purpose, or may have been lost, and only its owner can tell.
    async fn note_routing(&self, event: &AnyEvent, is_dropped: bool) {
        let mut unbound = self.unbound.lock().await;
        if !is_dropped {
            unbound.remove(event.event_type());
        } else if unbound.len() < MOST_TYPES && unbound.insert(event.event_type().to_owned()) {
            tracing::warn!(
                exchange = self.name.as_str(),
                event_type = event.event_type(),
                position = %event.position(),
                "the broker drops these events, since no binding matches; if a queue needs them, \
                 bind it and reset the processor to before this position"
            );
        }
    }
}

#[async_trait]
impl Sink for Exchange {
    fn takes(&self, _: &Edge, event: &AnyEvent) -> bool {
        // After a panic, `deliver` asks again, and there the panic parks the event.
        catch_unwind(AssertUnwindSafe(|| (self.is_wanted)(event))).unwrap_or(true)
    }

    async fn deliver(&self, _: &Edge, event: &AnyEvent) -> Result<(), Error> {
        if !(self.is_wanted)(event) {
            return Ok(());
        }
        let routing_key = short("an event's type", event.event_type())?;
        let properties = message::properties(event)?;
        let broker = &self.broker;
        let mut kept = self.link.lock().await;
        if kept.as_ref().is_some_and(Link::is_blocked) {
            return Err(broker.failure("it blocks publishers"));
        }
        // Put back only after a confirm, so that a failure or a cancellation leads to a new connection.
        let link = match kept.take() {
            Some(link) => link,
            None => {
                let link = broker.connect().await?;
                broker.within(link.channel.confirm_select(ConfirmSelectOptions::default())).await?;
                link
            }
        };
        let published = link.channel.basic_publish(
            self.name.clone(),
            routing_key,
            BasicPublishOptions { mandatory: true, ..Default::default() },
            event.payload(),
            properties,
        );
        let confirm = broker.within(async { published.await?.await }).await;
        // A blocked connection cannot be closed, so a new one for each attempt would pile them up.
        *kept = (confirm.is_ok() || link.is_blocked()).then_some(link);
        let Confirmation::Ack(returned) = confirm? else {
            return Err(broker.failure("it did not take the event"));
        };
        self.note_routing(event, returned.is_some()).await;
        Ok(())
    }
}
