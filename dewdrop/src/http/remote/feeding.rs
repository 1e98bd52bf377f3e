//! Registered event handlers, each of which is a processor on every node that has a gateway.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::registration::{Registration, Registrations};
use super::{Remote, Transport};
use crate::__private::edge::{Edge, Sink};
use crate::http::shared::Shared;
use crate::http::synapse::outward::outward;
use crate::store::async_trait;
use crate::{AnyEvent, Error, ErrorKind, MessageKind};

/// How often an idle tenant is checked for handlers that other nodes have registered.
const IDLE_POLL_INTERVAL: Duration = Duration::from_secs(300);
/// The least time allowed for checking one tenant, since its store may have to be opened.
const SHORTEST_LOOK: Duration = Duration::from_secs(10);

struct Endpoint {
    handler: Registration,
    transport: Arc<Transport>,
}

#[async_trait]
impl Sink for Endpoint {
    fn takes(&self, edge: &Edge, event: &AnyEvent) -> bool {
        edge.wire_name(event).is_some()
    }

    async fn deliver(&self, edge: &Edge, event: &AnyEvent) -> Result<(), Error> {
        if !self.handler.is_enabled() {
            return Err(Error::new(ErrorKind::Store, "the handler is disabled"));
        }
        let Some(message) = outward(edge, event)? else { return Ok(()) };
        let sent = self.transport.notify(&self.handler, &message).await;
        sent.map_err(|failure| Error::new(ErrorKind::Handler, failure.message))
    }
}

impl Remote {
    /// Makes this node's processors match a tenant's registrations.
    pub(super) async fn attach_registered(&self, edge: &Edge) -> Result<(), Error> {
        // The lock is taken before the read, so that an older listing never undoes a newer one.
        let own = Arc::clone(self.attached.lock().entry(edge.tenant().to_owned()).or_default());
        let mut attached = own.lock().await;
        let wanted = Registrations(edge, MessageKind::Event).all().await?;
        for (_, gone) in attached.extract_if(|id, _| wanted.iter().all(|handler| handler.id != *id))
        {
            edge.detach(&gone.processor());
        }
        for handler in wanted {
            if attached.get(&handler.id) != Some(&handler)
                || !edge.has_attached(&handler.processor())
            {
                let filter = edge.filter_for(&handler.names);
                let transport = Arc::clone(&self.transport);
                let endpoint = Endpoint { handler: handler.clone(), transport };
                edge.detach(&handler.processor());
                edge.attach(&handler.processor(), filter, handler.start == Some(-1), endpoint)
                    .await?;
                attached.insert(handler.id.clone(), handler);
            }
        }
        Ok(())
    }
}

/// Polls each tenant's registrations, and attaches their event handlers on this node. Runs until
/// the router is dropped or the application shuts down.
pub(in crate::http) async fn follow_registrations(shared: Weak<Shared>) {
    let mut seen = HashSet::new();
    let mut since = tokio::time::Instant::now();
    while let Some(shared) = shared.upgrade().filter(|shared| !Edge::has_shut_down(&shared.app)) {
        shared.prometheus.iter().for_each(crate::http::prometheus::Prometheus::tidy);
        if since.elapsed() > IDLE_POLL_INTERVAL {
            (seen, since) = (HashSet::new(), tokio::time::Instant::now());
        }
        // With no endpoint allowed, this node could deliver nothing.
        for name in shared
            .app
            .tenants()
            .into_iter()
            .filter(|_| !shared.remote.transport.allowed.is_empty())
            .collect::<Vec<_>>()
        {
            let Ok(app) = shared.app.tenant(&name) else { continue };
            if !seen.insert(name.clone()) && Edge::is_idle(&app) {
                continue;
            }
            let look = async { shared.remote.attach_registered(&Edge::peek(&app).await?).await };
            // A tenant that is deleted, stopped or silent must not end the polling of the others.
            let outcome = tokio::time::timeout(shared.timeout.max(SHORTEST_LOOK), look).await;
            let silent = |_| Error::new(ErrorKind::TimedOut, "its store does not answer");
            if let Err(error) = outcome.map_err(silent).flatten() {
                seen.remove(&name);
                if error.kind() != ErrorKind::ShutDown {
                    tracing::warn!(tenant = name, %error, "cannot look for registered event handlers");
                }
            }
        }
        let pause = Edge::poll_interval(&shared.app).min(Duration::from_secs(5));
        drop(shared);
        tokio::time::sleep(pause).await;
    }
}
