//! The processor that publishes to an exchange.

use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::types::ShortString;
use tokio::sync::Mutex;

use super::{Broker, Link, message, short};
use crate::__private::edge::{Edge, Sink};
use crate::store::async_trait;
use crate::{AnyEvent, Error};

pub(super) struct Exchange {
    broker: Broker,
    name: ShortString,
    link: Mutex<Option<Link>>,
}

impl Exchange {
    pub(super) fn new(broker: Broker, name: ShortString) -> Self {
        Self { broker, name, link: Mutex::default() }
    }
}

#[async_trait]
impl Sink for Exchange {
    fn takes(&self, _: &Edge, _: &AnyEvent) -> bool {
        true
    }

    async fn deliver(&self, _: &Edge, event: &AnyEvent) -> Result<(), Error> {
        let (routing_key, properties) =
            (short("an event's type", event.event_type())?, message::properties(event)?);
        let (broker, mut kept) = (&self.broker, self.link.lock().await);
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
            BasicPublishOptions::default(),
            event.payload(),
            properties,
        );
        let confirm = broker.within(async { published.await?.await }).await;
        // A blocked connection cannot be closed, so a new one for each attempt would pile them up.
        *kept = (confirm.is_ok() || link.is_blocked()).then_some(link);
        if confirm?.is_ack() { Ok(()) } else { Err(broker.failure("it did not take the event")) }
    }
}
