//! The task that takes a queue's messages to a processor.

use std::pin::pin;
use std::time::Duration;

use futures_util::{StreamExt, future};
use lapin::message::Delivery;
use lapin::options::{
    BasicAckOptions, BasicCancelOptions, BasicConsumeOptions, BasicQosOptions, BasicRejectOptions,
};
use lapin::types::{FieldTable, ShortString};

use super::{Broker, Link, message};
use crate::__private::edge::{Edge, Fed};
use crate::Error;
use crate::store::EventData;

/// No message is sent ahead, since one that is given back counts against a queue's delivery limit.
const PREFETCH: u16 = 1;
const CONSUMER: &str = "dewdrop";
const PAUSE: Duration = Duration::from_millis(500);
/// A stored message is acknowledged after this long even if it is not handled. RabbitMQ takes back
/// what a consumer holds past its `consumer_timeout`, and one with no id would then be handled twice.
const HOLD: Duration = Duration::from_secs(5);

pub(super) struct Queue {
    pub broker: Broker,
    pub name: ShortString,
    pub processor: String,
}

impl Queue {
    pub(super) async fn run(self, edge: Edge) {
        let forever = async {
            let mut last = String::new();
            let mut report = |error: Error| {
                if std::mem::replace(&mut last, error.to_string()) != last {
                    tracing::warn!(queue = self.name.as_str(), %error, "cannot take messages from a queue");
                }
            };
            loop {
                match self.consume(&edge).await {
                    // The rest stay in the queue until this one is through.
                    Ok(slow) => {
                        while let Err(error) = slow.done().await {
                            report(error);
                            tokio::time::sleep(PAUSE).await;
                        }
                    }
                    Err(error) => {
                        report(error);
                        tokio::time::sleep(PAUSE).await;
                    }
                }
            }
        };
        future::select(pin!(edge.closed()), pin!(forever)).await;
    }

    /// Takes messages while the processor works, and gives the first that it does not finish in time.
    /// What is not acknowledged when this returns, the broker sends again.
    async fn consume(&self, edge: &Edge) -> Result<Fed, Error> {
        edge.check_takes_events(&self.processor).await?;
        let link = self.broker.connect().await?;
        let outcome = self.take_all(edge, &link).await;
        // This sees the last acknowledgement through.
        if let Err(error) = self.broker.within(link.connection.close(200, "".into())).await {
            tracing::debug!(%error, "a connection to the broker did not close cleanly");
        }
        outcome
    }

    async fn take_all(&self, edge: &Edge, link: &Link) -> Result<Fed, Error> {
        let broker = &self.broker;
        broker.within(link.channel.basic_qos(PREFETCH, BasicQosOptions::default())).await?;
        let consume = link.channel.basic_consume(
            self.name.clone(),
            CONSUMER.into(),
            BasicConsumeOptions::default(),
            FieldTable::default(),
        );
        let mut deliveries = broker.within(consume).await?;
        loop {
            let next = tokio::time::timeout(PAUSE, deliveries.next()).await;
            edge.check_takes_events(&self.processor).await?;
            let delivery = match next {
                Ok(Some(delivery)) => delivery.map_err(|cause| broker.failure(cause))?,
                Err(_) if link.channel.status().connected() => continue,
                Ok(None) | Err(_) => return Err(broker.failure("it ended the subscription")),
            };
            if let Some(slow) = self.take(edge, link, &delivery).await? {
                return Ok(slow);
            }
        }
    }

    /// Gives the message back if it is stored and not yet handled.
    async fn take(
        &self,
        edge: &Edge,
        link: &Link,
        delivery: &Delivery,
    ) -> Result<Option<Fed>, Error> {
        let queue = self.name.as_str();
        match message::event(queue, delivery) {
            Ok((stream, revision, data)) => {
                if let Some(fed) = self.store(edge, link, &stream, revision, data).await? {
                    let is_done =
                        matches!(tokio::time::timeout(HOLD, fed.done()).await, Ok(Ok(())));
                    if !is_done {
                        // Or the acknowledgement would bring the next message.
                        let cancel = link
                            .channel
                            .basic_cancel(CONSUMER.into(), BasicCancelOptions::default());
                        self.broker.within(cancel).await?;
                    }
                    self.broker.within(delivery.ack(BasicAckOptions::default())).await?;
                    return Ok((!is_done).then_some(fed));
                }
                tracing::debug!(
                    queue,
                    "a message is rejected, since the processor has no handler for it"
                );
            }
            Err(error) => tracing::error!(queue, %error, "a message is rejected"),
        }
        self.broker
            .within(delivery.reject(BasicRejectOptions { requeue: false }))
            .await
            .map(|_| None)
    }

    /// Waits for a failing store, which may have the message already. One with no id would be a new
    /// event if the broker sent it again.
    async fn store(
        &self,
        edge: &Edge,
        link: &Link,
        stream: &str,
        revision: u64,
        data: EventData,
    ) -> Result<Option<Fed>, Error> {
        let mut has_warned = false;
        while link.channel.status().connected() {
            match edge.feed(&self.processor, stream, revision, data.clone()).await {
                Ok(fed) => return Ok(fed),
                Err(_) if std::mem::replace(&mut has_warned, true) => {}
                Err(error) => {
                    tracing::warn!(processor = self.processor, %error, "a message waits for the store")
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
        Err(self.broker.failure("it has taken a message back"))
    }
}
