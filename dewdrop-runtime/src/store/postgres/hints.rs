//! Tells other nodes of new events, with NOTIFY and LISTEN on a channel named as the schema.

use std::ops::ControlFlow;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_postgres::types::Type;
use tokio_util::sync::CancellationToken;

use super::database::Database;
use super::read;
use crate::backoff::Backoff;
use crate::message::Position;
use crate::store::StoreError;

/// Commits that follow one another within this time share a notification.
const NOTIFY_GAP: Duration = Duration::from_millis(10);

pub(super) struct Hints {
    database: Arc<Database>,
    /// The furthest position in any notification. Those of different nodes come in any order.
    heard: watch::Sender<u64>,
    listener: Once,
    /// The earliest time at which a notification makes this node read the head again.
    next_look: Mutex<Instant>,
    /// Ends the listener, and the announcer too, which otherwise ends after its last position.
    stop: CancellationToken,
    stop_listening: CancellationToken,
}

impl Hints {
    /// Also gives the sender for this node's own positions.
    pub(super) fn start(database: &Arc<Database>) -> (Self, watch::Sender<u64>) {
        let (announcer, written) = watch::channel(0);
        let stop = CancellationToken::new();
        let hints = Self {
            database: Arc::clone(database),
            heard: watch::Sender::new(0),
            listener: Once::new(),
            next_look: Mutex::new(Instant::now()),
            stop_listening: stop.child_token(),
            stop,
        };
        spawn_until(hints.stop.clone(), announce(Arc::clone(database), written));
        (hints, announcer)
    }

    pub(super) async fn next(&self, after: Position) -> Position {
        self.listener.call_once(|| {
            let listening = listen(Arc::clone(&self.database), self.heard.clone());
            spawn_until(self.stop_listening.clone(), listening);
        });
        let mut heard = self.heard.subscribe();
        loop {
            // Anyone may notify, so the position is only a reason to look.
            if *heard.borrow_and_update() > after.into() {
                // Each node notifies, so many nodes would otherwise keep one another reading.
                let earliest = *self.next_look.lock();
                if Instant::now() < earliest {
                    tokio::time::sleep_until(earliest).await;
                }
                *self.next_look.lock() = Instant::now() + NOTIFY_GAP;
                match read::head(&self.database).await {
                    Ok(head) if head > after => return head,
                    Ok(_) => {}
                    Err(error) => tracing::debug!(%error, "a notification is left to the poll"),
                }
            }
            // The sender is `self`, so the wait cannot fail.
            let _ = heard.changed().await;
        }
    }

    pub(super) fn stop(&self) {
        self.stop.cancel();
    }
}

impl Drop for Hints {
    fn drop(&mut self) {
        self.stop_listening.cancel();
    }
}

/// The task is not polled again once it is stopped. It would find the pool closed, and warn of that.
fn spawn_until(stop: CancellationToken, task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(async move {
        tokio::select! { biased; () = stop.cancelled() => {}, () = task => {} }
    });
}

/// Apart from the append, because NOTIFY takes a lock on the whole server until its commit.
async fn announce(database: Arc<Database>, mut written: watch::Receiver<u64>) {
    while written.changed().await.is_ok() {
        let position = written.borrow_and_update().to_string();
        let parameters = [(&database.schema_name as _, Type::TEXT), (&position as _, Type::TEXT)];
        if let Err(error) = database.read("SELECT pg_notify($1, $2)", &parameters).await {
            tracing::warn!(%error, "cannot notify other nodes, which will poll instead");
        }
        tokio::time::sleep(NOTIFY_GAP).await;
    }
}

fn raise(heard: &watch::Sender<u64>, position: u64) {
    heard.send_modify(|heard| *heard = position.max(*heard));
}

async fn listen(database: Arc<Database>, heard: watch::Sender<u64>) {
    let mut backoff = Backoff::for_outage();
    loop {
        let sender = heard.clone();
        let session = async {
            let notified = move |payload: &str| raise(&sender, payload.parse().unwrap_or(0));
            let mut connection = database.connector().connect(notified).await?;
            // LISTEN would stay on a backend that other clients get, and this one would hear nothing.
            if connection.is_pooled {
                return Ok(ControlFlow::Break(()));
            }
            database
                .in_time(connection.client.batch_execute(&format!("LISTEN {}", database.schema)))
                .await?;
            // Something may have been written while nobody listened.
            raise(&heard, read::head(&database).await?.into());
            backoff = Backoff::for_outage();
            // Whether it has closed or grown old, the next connection takes over.
            let _ = tokio::time::timeout_at(connection.expires_at, connection.closed()).await;
            Ok::<_, StoreError>(ControlFlow::Continue(()))
        };
        match session.await {
            Ok(ControlFlow::Break(())) => {
                return tracing::info!("behind a pooler, other nodes' events arrive by the poll");
            }
            Ok(ControlFlow::Continue(())) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot listen for other nodes' events, and polling instead");
            }
        }
        backoff.pause().await;
    }
}
