//! Commands and queries for registered handlers. None is ever sent twice.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderValue, StatusCode};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;

use super::balancing::choose;
use super::registration::{Registration, Registrations};
use super::routing::RoutingLease;
use super::transport::handler_failed;
use super::{Queue, Remote, Transport};
use crate::__private::edge::{Edge, WaitLimits};
use crate::http::failure::Failure;
use crate::http::memory::{MemoryPermit, Reservation};
use crate::http::synapse::Dispatch;
use crate::http::synapse::message::Message;
use crate::{MessageKind, Uuid};

/// A command for a remote handler. It runs in a task of its own, so that its permits and its
/// routing lease are held while the handler works, even if the caller hangs up.
struct RemoteCommand {
    edge: Edge,
    transport: Arc<Transport>,
    handler: Registration,
    queue: Arc<Queue>,
    /// The caller's name.
    sender: String,
    routing_key: Option<String>,
    message: Message,
    headers: HeaderMap,
    /// The memory for the command's reply.
    reservation: Reservation,
    _permit: Arc<MemoryPermit>,
}

type Answer = Result<(Message, Reservation), Failure>;

impl Remote {
    /// Gives the reply, which is counted in `reservation`.
    pub(in crate::http) async fn call(
        &self,
        Dispatch { kind, caller, key, permit, .. }: Dispatch<'_>,
        mut message: Message,
        reservation: &mut Reservation,
    ) -> Result<Message, Failure> {
        let edge = &caller.edge;
        let mut handlers = Registrations(edge, kind).all().await?;
        handlers.retain(|handler| handler.is_enabled() && handler.names.contains(&message.name));
        let routing_key = message
            .text("routingKey")
            .filter(|key| kind == MessageKind::Command && !key.is_empty());
        let Some(handler) = choose(handlers, routing_key.as_deref()) else {
            return Err(Failure::new(
                StatusCode::NOT_FOUND,
                "no_handler",
                format!("nothing here takes {:?}", message.name),
            ));
        };
        message.fields.entry("id").or_insert_with(|| Uuid::new_v4().to_string().into());
        message.fields.entry("payloadType").or_insert_with(|| message.name.clone().into());
        let mut headers = HeaderMap::new();
        if let Some(key) = key {
            let stand_in = edge.stand_in_for(key, caller.name()).await?;
            let key = stand_in.map_or_else(|| key.to_owned(), |key| key.to_string());
            let key = HeaderValue::from_bytes(key.as_bytes());
            headers.insert(
                "idempotency-key",
                key.map_err(|_| Failure::invalid("`Idempotency-Key` is malformed"))?,
            );
        }
        // A command's reply cannot be refused, so the call waits here while earlier replies exceed
        // its caller's share of memory.
        reservation.reserve(1).await?;
        let mut own = reservation.another();
        let (reply, own) = if kind == MessageKind::Query {
            (self.transport.ask(&handler, kind, &message, headers, &mut own).await?, own)
        } else {
            message.fields.entry("priority").or_insert(0.into());
            message.fields.entry("routingKey").or_insert_with(|| Uuid::new_v4().to_string().into());
            let queue = self.queue_of(edge, &handler);
            let command = RemoteCommand {
                edge: edge.clone(),
                transport: Arc::clone(&self.transport),
                handler,
                queue,
                sender: caller.name().to_owned(),
                routing_key,
                message,
                headers,
                reservation: own,
                _permit: Arc::clone(permit),
            };
            let (reply_to, answer) = oneshot::channel();
            tokio::spawn(command.run(reply_to));
            answer.await.map_err(|_| handler_failed("the call did not finish"))??
        };
        reservation.add(own.filled());
        Ok(reply)
    }

    /// Whether a bare name stands for a command or a query. If both have the name, the command
    /// wins.
    pub(in crate::http) async fn kind_of(
        &self,
        edge: &Edge,
        name: &str,
    ) -> Result<MessageKind, Failure> {
        if let Some(kind) = [MessageKind::Command, MessageKind::Query]
            .into_iter()
            .find(|&kind| edge.exposure(kind, name).is_some())
        {
            return Ok(kind);
        }
        let handlers = Registrations(edge, MessageKind::Command).all().await?;
        let is_command = handlers
            .iter()
            .any(|handler| handler.is_enabled() && handler.names.iter().any(|own| own == name));
        Ok(if is_command { MessageKind::Command } else { MessageKind::Query })
    }

    fn queue_of(&self, edge: &Edge, handler: &Registration) -> Arc<Queue> {
        let concurrency = handler.concurrency.unwrap_or(1).clamp(1, Semaphore::MAX_PERMITS);
        let fresh = || {
            let permits = Semaphore::new(concurrency);
            let backlog = Arc::default();
            Arc::new(Queue { concurrency, permits, backlog })
        };
        let mut queues = self.queues.lock();
        let known =
            queues.entry((edge.tenant().to_owned(), handler.id.clone())).or_insert_with(fresh);
        if known.concurrency != concurrency {
            *known = fresh();
        }
        Arc::clone(known)
    }
}

impl RemoteCommand {
    /// Waits for the routing lease and for the handler's queue, and sends the command, unless the
    /// caller hangs up first.
    async fn run(mut self, mut reply_to: oneshot::Sender<Answer>) {
        let edge = self.edge.clone();
        let timeout = self.transport.timeout;
        let lease = match &self.routing_key {
            Some(key) => {
                RoutingLease::take(&edge, key, timeout, || !reply_to.is_closed()).await.map(Some)
            }
            None => Ok(None),
        };
        let outcome = match lease {
            Ok(lease) => {
                let outcome = self.send(&mut reply_to).await;
                // A handler that has not answered may still be at work, so the routing lease is
                // left to run out.
                let is_unanswered =
                    |failure: &Failure| failure.status == StatusCode::GATEWAY_TIMEOUT;
                if let Some(lease) = lease.filter(|_| !outcome.as_ref().is_err_and(is_unanswered)) {
                    lease.end(&edge).await;
                }
                outcome
            }
            Err(failure) => Err(failure),
        };
        // The caller may have gone.
        let _ = reply_to.send(outcome.map(|reply| (reply, self.reservation)));
    }

    async fn send(&mut self, reply_to: &mut oneshot::Sender<Answer>) -> Result<Message, Failure> {
        let timeout = self.transport.timeout;
        let ticket = Arc::clone(&self.queue.backlog)
            .join(&self.sender, WaitLimits { usual: timeout, longest: timeout })?;
        let _running = tokio::select! {
            biased;
            () = reply_to.closed() => return Err(Failure::busy("the caller has gone")),
            permit = ticket.wait(self.queue.permits.acquire()) => permit?,
        };
        let started = Instant::now();
        let headers = std::mem::take(&mut self.headers);
        let outcome = self
            .transport
            .ask(&self.handler, MessageKind::Command, &self.message, headers, &mut self.reservation)
            .await;
        ticket.took(started.elapsed().div_f64(self.queue.concurrency as f64));
        outcome
    }
}
