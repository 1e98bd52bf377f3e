//! Events to an AMQP exchange, and from a queue to a processor. Both ways deliver at least once,
//! and outlast a restart of the broker.
//!
//! ```no_run
//! async fn connect(app: &dewdrop::Dewdrop, url: &str) -> Result<(), dewdrop::Error> {
//!     let broker = dewdrop::amqp::Broker::new(url)?;
//!     broker.forward(app, "to-broker", "bank-events").await?;
//!     broker.feed(app, "orders", "shipping").await
//! }
//! ```

mod feed;
mod forward;
mod message;

use std::fmt;
use std::time::Duration;

use lapin::types::ShortString;
use lapin::uri::AMQPUri;
use lapin::{Channel, Connection, ConnectionProperties};

use crate::__private::edge::Edge;
use crate::store::Filter;
use crate::{AnyEvent, Dewdrop, Error, ErrorKind};

/// For connecting, and for a publisher confirm.
const PATIENCE: Duration = Duration::from_secs(10);

/// Where a broker is. Its exchanges, queues and bindings are yours to declare.
#[derive(Clone)]
pub struct Broker {
    uri: AMQPUri,
}

/// A channel, and the connection that has to outlive it.
struct Link {
    channel: Channel,
    connection: Connection,
}

impl Link {
    /// Whether the broker is short of memory or disk, and has stopped reading from publishers.
    fn is_blocked(&self) -> bool {
        self.connection.status().connected() && self.connection.status().blocked()
    }
}

impl Broker {
    /// The broker at an `amqp://` or `amqps://` URL. It does not connect yet.
    ///
    /// # Errors
    /// If the URL is malformed.
    pub fn new(url: impl AsRef<str>) -> Result<Self, Error> {
        // The parser's own message may hold the password.
        let malformed = |_| {
            Error::new(
                ErrorKind::Configuration,
                "the broker's URL is malformed; write `amqp://user:password@host:5672/%2f`",
            )
        };
        Ok(Self { uri: url.as_ref().parse().map_err(malformed)? })
    }

    /// Adds a processor of this name that publishes every event, from the first, to `exchange`, with
    /// its type as the routing key. While the broker is away, the processor waits and says so in its
    /// status. With tenants, pass one tenant's handle.
    ///
    /// # Errors
    /// If another processor has that name, or the store fails.
    pub async fn forward(
        &self,
        app: &Dewdrop,
        processor: &str,
        exchange: &str,
    ) -> Result<(), Error> {
        self.forward_if(app, processor, exchange, |_| true).await
    }

    /// As [`Broker::forward`], for only the events that `is_wanted` accepts. The others never leave
    /// the application. Give every node the same function: the processor passes an event for good,
    /// until it is reset. If the function panics, the event becomes a dead letter.
    ///
    /// # Errors
    /// As [`Broker::forward`].
    pub async fn forward_if(
        &self,
        app: &Dewdrop,
        processor: &str,
        exchange: &str,
        is_wanted: impl Fn(&AnyEvent) -> bool + Send + Sync + 'static,
    ) -> Result<(), Error> {
        let name = short("an exchange's name", exchange)?;
        let sink = forward::Exchange::new(self.clone(), name, Box::new(is_wanted));
        Edge::enter(app).await?.attach(processor, Filter::all(), false, sink).await
    }

    /// Gives the messages of `queue` to one of the application's processors, until shutdown. Each is
    /// acknowledged once it is handled, is a dead letter, or is stored for a slow handler. While the
    /// processor is stopped, messages stay in the queue.
    ///
    /// # Errors
    /// If there is no such processor, or it is a saga or an `inline` read model.
    pub async fn feed(&self, app: &Dewdrop, queue: &str, processor: &str) -> Result<(), Error> {
        let edge = Edge::enter(app).await?;
        edge.check_feedable(processor)?;
        let queue = feed::Queue {
            broker: self.clone(),
            name: short("a queue's name", queue)?,
            processor: processor.to_owned(),
        };
        tokio::spawn(queue.run(edge.unowned()));
        Ok(())
    }

    async fn connect(&self) -> Result<Link, Error> {
        self.within(async {
            let connection =
                Connection::connect_uri(self.uri.clone(), ConnectionProperties::default()).await?;
            Ok(Link { channel: connection.create_channel().await?, connection })
        })
        .await
    }

    /// The kind `Store` makes a processor try again in place.
    fn failure(&self, cause: impl fmt::Display) -> Error {
        let host = &self.uri.authority.host;
        let port = self.uri.authority.port;
        Error::new(
            ErrorKind::Store,
            format!("the broker at {host}:{port} failed, and will be tried again: {cause}"),
        )
    }

    async fn within<T>(&self, step: impl Future<Output = lapin::Result<T>>) -> Result<T, Error> {
        let outcome = tokio::time::timeout(PATIENCE, step)
            .await
            .map_err(|_| self.failure("it did not answer"))?;
        outcome.map_err(|cause| self.failure(cause))
    }
}

fn short(what: &str, text: &str) -> Result<ShortString, Error> {
    ShortString::try_new(text).map_err(|_| {
        Error::new(ErrorKind::Invalid, format!("{what} has at most 255 bytes in AMQP"))
    })
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Broker").field("host", &self.uri.authority.host).finish_non_exhaustive()
    }
}
