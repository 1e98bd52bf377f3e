//! Carries items from a stream's task to its reader, in the format of server-sent events.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use tokio::sync::mpsc;

use super::permits::StreamPermit;
use crate::Error;
use crate::http::failure::Failure;
use crate::http::memory::Buffer;

/// Chunks are small, since hyper keeps 16 for each stalled reader, and there may be a thousand.
const CHUNK_BYTES: usize = 1 << 10;
const QUEUED_CHUNKS: usize = 4;
/// The most bytes of items that a stream keeps itself. A larger item goes through a shared buffer.
pub(super) const OWN_BYTES: usize = 16 << 10;
/// The bytes that an item needs around its JSON.
pub(super) const FRAMING_BYTES: usize = 40;
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// The sending end of a stream. Each method gives `None` once the reader has gone.
pub(super) struct Output(mpsc::Sender<Chunk>);

struct Chunk {
    bytes: Bytes,
    ends_item: bool,
}

/// Runs `feed` in a task until it ends, the reader goes, or the stream's permit is lost.
pub(super) fn respond<F: Future<Output = Option<()>> + Send + 'static>(
    mut stream_permit: StreamPermit,
    feed: impl FnOnce(Output) -> F,
) -> Response {
    let (sender, receiver) = mpsc::channel(QUEUED_CHUNKS);
    let feed = feed(Output(sender.clone()));
    tokio::spawn(async move {
        tokio::select! {
            _ = feed => {}
            () = sender.closed() => {}
            () = stream_permit.lost() => {}
        }
    });
    let chunks = stream::unfold((receiver, true), async |(mut receiver, is_between_items)| {
        loop {
            let (chunk, ends_item) = match tokio::time::timeout(KEEP_ALIVE, receiver.recv()).await {
                Ok(Some(Chunk { bytes, ends_item })) => (Ok(bytes), ends_item),
                Ok(None) if is_between_items => return None,
                // An error breaks the connection, so that half an item cannot pass for the end.
                Ok(None) => (Err("the stream was ended within an item"), true),
                Err(_) if is_between_items => (Ok(Bytes::from_static(b":\n\n")), true),
                Err(_) => continue,
            };
            return Some((chunk, (receiver, ends_item)));
        }
    });
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache, private")];
    (headers, Body::from_stream(chunks)).into_response()
}

impl Output {
    /// Sends whole items. An item of an ordinary size is never split between two chunks.
    pub(super) async fn send(&self, mut items: &[u8]) -> Option<()> {
        while !items.is_empty() {
            let most = &items[..items.len().min(2 * CHUNK_BYTES)];
            let end = memchr::memmem::rfind(most, b"\n\n").map_or(most.len(), |end| end + 2);
            let (chunk, rest) = items.split_at(end);
            let ends_item = rest.is_empty() || chunk.ends_with(b"\n\n");
            self.0
                .reserve()
                .await
                .ok()?
                .send(Chunk { bytes: Bytes::copy_from_slice(chunk), ends_item });
            items = rest;
        }
        Some(())
    }

    /// Sends a buffer from `offset` on, and gives the offset reached. That is short of the end if
    /// the buffer was dropped meanwhile.
    pub(super) async fn send_buffer(&self, buffer: &Buffer, mut offset: usize) -> Option<usize> {
        while offset < buffer.size {
            let capacity = self.0.reserve().await.ok()?;
            let Some(bytes) = buffer.chunk(offset, CHUNK_BYTES) else { break };
            offset += bytes.len();
            capacity.send(Chunk { bytes, ends_item: offset == buffer.size });
        }
        Some(offset)
    }
}

/// Adds an item whose data is the JSON that `write` adds. `fields` are whole lines that follow it.
pub(super) fn write_item(text: &mut Vec<u8>, fields: &str, write: impl FnOnce(&mut Vec<u8>)) {
    text.extend_from_slice(b"data: ");
    let start = text.len();
    write(text);
    // A line end would end the `data` field. JSON has them only between tokens, so spaces will do.
    let mut json = &mut text[start..];
    while let Some(end) = memchr::memchr2(b'\r', b'\n', json) {
        json[end] = b' ';
        json = &mut json[end..];
    }
    ["\n", fields, "\n"].iter().for_each(|part| text.extend_from_slice(part.as_bytes()));
}

pub(super) fn failure_item(error: Error) -> Vec<u8> {
    format!("event: failure\ndata: {}\n\n", Failure::from(error).json()).into_bytes()
}
