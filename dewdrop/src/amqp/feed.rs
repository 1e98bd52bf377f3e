//! The task that takes a queue's messages to a processor.

use std::pin::pin;
use std::time::Duration;

use futures_util::{StreamExt, future};
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions, BasicRejectOptions};
use lapin::types::{FieldTable, ShortString};

use super::{Broker, message};
use crate::__private::edge::Edge;
use crate::Error;
use crate::store::EventData;

/// The messages that the broker may send ahead.
const PREFETCH: u16 = 16;
const PAUSE: Duration = Duration::from_millis(500);

pub(super) struct Queue {
    pub broker: Broker,
    pub name: ShortString,
    pub processor: String,
}

impl Queue {
    pub(super) async fn run(self, edge: Edge) {
        let forever = async {
            let mut last = String::new();
            loop {
                let Err(error) = self.consume(&edge).await;
                if std::mem::replace(&mut last, error.to_string()) != last {
                    tracing::warn!(queue = self.name.as_str(), %error, "cannot take messages from a queue");
                }
                tokio::time::sleep(PAUSE).await;
            }
        };
        future::select(pin!(edge.closed()), pin!(forever)).await;
    }

    /// What is not acknowledged when this returns, the broker sends again.
    async fn consume(&self, edge: &Edge) -> Result<std::convert::Infallible, Error> {
        let (broker, link) = (&self.broker, self.broker.connect().await?);
        broker.within(link.channel.basic_qos(PREFETCH, BasicQosOptions::default())).await?;
        let consume = link.channel.basic_consume(
            self.name.clone(),
            ShortString::default(),
            BasicConsumeOptions::default(),
            FieldTable::default(),
        );
        let mut deliveries = broker.within(consume).await?;
        while let Some(delivery) = deliveries.next().await {
            self.take(edge, &delivery.map_err(|cause| broker.failure(cause))?).await?;
        }
        Err(broker.failure("it ended the subscription"))
    }

    async fn take(&self, edge: &Edge, delivery: &Delivery) -> Result<(), Error> {
        let queue = self.name.as_str();
        match message::event(queue, delivery) {
            Ok((stream, revision, data)) => {
                if self.hand_over(edge, &stream, revision, data).await {
                    return self
                        .broker
                        .within(delivery.ack(BasicAckOptions::default()))
                        .await
                        .map(drop);
                }
                tracing::debug!(
                    queue,
                    "a message is rejected, since the processor has no handler for it"
                );
            }
            Err(error) => tracing::error!(queue, %error, "a message is rejected"),
        }
        self.broker.within(delivery.reject(BasicRejectOptions { requeue: false })).await.map(drop)
    }

    /// Waits for a stopped processor or a failing store, since a message with no id would be a new
    /// event each time that the broker sent it.
    async fn hand_over(&self, edge: &Edge, stream: &str, revision: u64, data: EventData) -> bool {
        let mut has_warned = false;
        loop {
            match edge.feed(&self.processor, stream, revision, data.clone()).await {
                Ok(is_handled) => return is_handled,
                Err(_) if std::mem::replace(&mut has_warned, true) => {}
                Err(error) => {
                    tracing::warn!(processor = self.processor, %error, "a message waits for its processor")
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}
