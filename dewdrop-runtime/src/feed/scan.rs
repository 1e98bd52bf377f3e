//! A pass over the stored log that reads a page ahead, and that consumers can share.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::{EventBatch, Feed};
use crate::error::Error;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::store::{Filter, LogRead};

/// A consumer that falls more than this many pages behind the others reads its pages again.
const KEPT_PAGES: usize = 12;

type SharedPage = Shared<BoxFuture<'static, Result<Arc<EventBatch>, Error>>>;

pub(crate) struct Scan {
    feed: Arc<Feed>,
    filter: Arc<Filter>,
    pages: Mutex<VecDeque<(Position, SharedPage)>>,
}

impl Scan {
    pub(crate) fn new(feed: &Arc<Feed>, filter: Arc<Filter>) -> Arc<Self> {
        Arc::new(Self { feed: Arc::clone(feed), filter, pages: Mutex::default() })
    }

    pub(super) async fn page_after(
        self: &Arc<Self>,
        after: Position,
    ) -> Result<Arc<EventBatch>, Error> {
        let page = self.request(after, false).await;
        let is_alone = Arc::strong_count(self) == 1;
        if page.is_err() || is_alone {
            self.pages
                .lock()
                .retain(|(start, _)| if is_alone { *start > after } else { *start != after });
        }
        page
    }

    /// Starts the read of a page, unless it has started already.
    fn request(self: &Arc<Self>, after: Position, is_dense: bool) -> SharedPage {
        let mut pages = self.pages.lock();
        if let Some((_, page)) = pages.iter().find(|(start, _)| *start == after) {
            return page.clone();
        }
        let store = Arc::clone(&self.feed.store);
        let read = LogRead::forward(after, Arc::clone(&self.filter), PAGE_EVENTS);
        let read = LogRead { is_dense, ..read };
        let read = tokio::spawn(async move { store.read_log(&read).await });
        let scan = Arc::downgrade(self);
        let feed = Arc::clone(&self.feed);
        let page = async move {
            let stopped =
                |error| Error::store(format!("a read of the log did not finish: {error}"));
            let page = read.await.map_err(stopped)??;
            feed.raise_head(page.next);
            if !page.is_last
                && let Some(scan) = scan.upgrade()
            {
                let passed = u64::from(page.next).saturating_sub(after.into());
                drop(scan.request(page.next, page.events.len() as u64 >= passed * 3 / 4));
                drop(scan);
                // The next page's read was spawned on this thread, which is about to be busy with
                // this page. Yielding lets the read start first.
                tokio::task::yield_now().await;
            }
            feed.batch_of(page).await.map(Arc::new)
        };
        let page = page.boxed().shared();
        if pages.len() == KEPT_PAGES {
            pages.pop_front();
        }
        pages.push_back((after, page.clone()));
        page
    }
}
