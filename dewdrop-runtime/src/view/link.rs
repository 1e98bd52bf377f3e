//! How a `Table`'s calls reach its rows.
//!
//! A call is a request to the future that drives the handler, which has the transaction. If a request
//! fails, that future drops the handler and returns the error. That is why a `Table` gives no
//! `Result`s.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use async_trait::async_trait;
use futures_util::future::{BoxFuture, Either, poll_fn, select};
use tokio::sync::{mpsc, oneshot};

use super::layout::{Key, TableType};
use crate::error::Error;
use crate::message::Erased;
use crate::store::tables::TableSession;

/// A handler with more calls under way than this waits to make the next.
const QUEUE: usize = 16;

/// A view's rows, as one handler sees them.
#[async_trait]
pub(super) trait Rows: Send {
    /// A transaction in which `table` has the handler's earlier writes.
    async fn session(&mut self, table: &TableType) -> Result<&mut dyn TableSession, Error>;

    /// The rows that have these keys.
    async fn get(
        &mut self,
        table: &TableType,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, Box<Erased>)>, Error>;

    /// Stores a row, or with `None` removes one.
    async fn set(
        &mut self,
        table: &TableType,
        key: Key,
        row: Option<Box<Erased>>,
    ) -> Result<(), Error>;

    /// Called when the handler waits for something other than a table.
    async fn pause(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

type Request = Box<dyn for<'a> FnOnce(&'a mut dyn Rows) -> BoxFuture<'a, Result<(), Error>> + Send>;

/// Leads from one `Table` to the future that drives its handler.
#[derive(Clone)]
pub(super) struct Link {
    requests: mpsc::Sender<Request>,
    table: Arc<TableType>,
}

/// The other end of a handler's links.
pub(super) struct Requests {
    sender: mpsc::Sender<Request>,
    receiver: mpsc::Receiver<Request>,
}

/// Asks the handler's driver to do `work`, and gives the result.
///
/// # Panics
/// If no handler is running, as in a model that the user has made. No value would be true there.
pub(super) fn call<T, F>(link: Option<Link>, work: F) -> BoxFuture<'static, T>
where
    T: Send + 'static,
    F: for<'a> FnOnce(&'a mut dyn Rows, &'a Arc<TableType>) -> BoxFuture<'a, Result<T, Error>>,
    F: Send + 'static,
{
    let ask = async move {
        let Link { requests, table } = link?;
        let (caller, answer) = oneshot::channel();
        let request: Request = Box::new(move |rows| {
            // The handler may have dropped the call.
            Box::pin(async move { work(rows, &table).await.map(|value| drop(caller.send(value))) })
        });
        requests.send(request).await.ok()?;
        answer.await.ok()
    };
    Box::pin(async move {
        ask.await.expect("a `Table` works only while Dewdrop runs a handler of its read model")
    })
}

impl Requests {
    pub(super) fn new() -> Self {
        let (sender, receiver) = mpsc::channel(QUEUE);
        Self { sender, receiver }
    }

    pub(super) fn link_to(&self, table: &Arc<TableType>) -> Link {
        Link { requests: self.sender.clone(), table: Arc::clone(table) }
    }

    /// Runs `handler`, and serves its requests from `rows`.
    pub(super) async fn drive<T>(
        mut self,
        handler: impl Future<Output = Result<T, Error>>,
        rows: &mut dyn Rows,
    ) -> Result<T, Error> {
        enum Step<T> {
            End(T),
            Serve(Request),
            Pause,
        }

        let mut handler = pin!(handler);
        let mut is_paused = false;
        loop {
            let step = poll_fn(|context| match handler.as_mut().poll(context) {
                Poll::Ready(outcome) => Poll::Ready(Step::End(outcome)),
                Poll::Pending => match self.receiver.poll_recv(context) {
                    Poll::Ready(Some(request)) => Poll::Ready(Step::Serve(request)),
                    _ if is_paused => Poll::Pending,
                    _ => Poll::Ready(Step::Pause),
                },
            });
            match step.await {
                Step::End(outcome) => return outcome,
                Step::Serve(request) => {
                    is_paused = false;
                    // The handler goes on meanwhile, since it may have another call under way that
                    // holds the connection which this one needs.
                    match select(request(rows), handler.as_mut()).await {
                        Either::Left((served, _)) => served?,
                        Either::Right((outcome, serving)) => return serving.await.and(outcome),
                    }
                }
                Step::Pause => rows.pause().await.map(|()| is_paused = true)?,
            }
        }
    }
}
