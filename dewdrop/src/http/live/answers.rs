//! The stream of a query's answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::http::HeaderMap;
use axum::response::Response;
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::output::{FRAMING_BYTES, OWN_BYTES, failure_item, respond, write_item};
use super::permits::StreamPermit;
use crate::__private::edge::{Call, PreparedQuery};
use crate::http::access::{Action, Caller};
use crate::http::failure::Failure;
use crate::http::input::Parameters;
use crate::http::json::{self, Shape};
use crate::http::memory::{Buffer, Buffers, Holder};
use crate::{Error, Uuid};

/// An answer, ready to send.
#[derive(Clone)]
enum Item {
    /// A small answer, which the stream keeps itself.
    Own(Arc<[u8]>),
    /// A large answer. The key is a hash of the content, so readers of equal answers share one
    /// buffer. The subscription keeps its last item to compare with the next, so the buffer is
    /// taken out of the item to be sent.
    Shared(Uuid, Arc<Mutex<Option<Arc<Buffer>>>>),
}

impl From<Arc<Buffer>> for Item {
    fn from(buffer: Arc<Buffer>) -> Self {
        Self::Shared(buffer.key, Arc::new(Mutex::new(Some(buffer))))
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Own(own), Self::Own(other)) => own == other,
            (Self::Shared(own, _), Self::Shared(other, _)) => own == other,
            _ => false,
        }
    }
}

pub(super) async fn open(
    caller: Caller,
    parameters: Parameters,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let name = parameters.text("name");
    let payload = parameters.text("payload").as_bytes();
    caller.check(Action::Query, name)?;
    let json = json::shallow(payload)?;
    let metadata = &caller.metadata(BTreeMap::new(), &headers)?;
    let buffers = Arc::clone(&caller.shared.memory.live);
    let holder = caller.holder;
    let ask = move |question| answer(question, Arc::clone(&buffers), holder).boxed();
    let mut answers = caller.edge.subscribe_query(Call { name, json, metadata }, ask)?;
    let stream_permit =
        StreamPermit::take(&caller, 4 * json.len() + Shape::of(json).decoded_bytes())?;
    // A query that is refused gets a status, not a stream.
    let first = answers.next().await.transpose()?;
    let mut answers = stream::iter(first.map(Ok)).chain(answers);
    Ok(respond(stream_permit, async move |output| {
        output.send(b": open\n\n").await?;
        loop {
            match answers.next().await? {
                Ok(Item::Own(text)) => output.send(&text).await?,
                Ok(Item::Shared(_, buffer)) => {
                    let buffer = buffer.lock().take()?;
                    // If the buffer was dropped, the same answer cannot be made again, so the
                    // stream ends and its reader has to reconnect.
                    output.send_buffer(&buffer, 0).await.filter(|&sent| sent == buffer.size)?;
                }
                Err(error) => output.send(&failure_item(error)).await?,
            }
        }
    }))
}

/// Asks the query. An answer that does not fit in the memory is dropped, and the query is asked
/// again once memory is reserved.
async fn answer(
    question: PreparedQuery,
    buffers: Arc<Buffers>,
    holder: Holder,
) -> Result<Item, Error> {
    let mut reservation = buffers.reservation(holder);
    let mut has_waited = false;
    loop {
        let json = question.ask().await?;
        let size = json.len() + FRAMING_BYTES;
        let item = || {
            let mut text = Vec::with_capacity(size);
            write_item(&mut text, "", |text| text.extend_from_slice(&json));
            text
        };
        if size <= OWN_BYTES {
            return Ok(Item::Own(item().into()));
        }
        let hash: [u8; 32] = Sha256::digest(&json).into();
        let key = Uuid::from_bytes(std::array::from_fn(|index| hash[index]));
        if let Some(buffer) = buffers.find(key) {
            return Ok(buffer.into());
        }
        if reservation.try_add(size) || has_waited {
            return Ok(reservation.store(key, item()).into());
        }
        drop(json);
        if let Some(buffer) = reservation.reserve_or_find(size, key).await? {
            return Ok(buffer.into());
        }
        has_waited = true;
    }
}
