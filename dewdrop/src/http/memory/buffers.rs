//! Encoded answers on their way out.
//!
//! The HTTP server keeps what it is handed until the client reads it, which may be never. So the
//! server is handed small chunks, and the rest stays here, where it can be dropped when others need
//! the memory.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::pool::{Holder, MemoryPermit, Pool};
use crate::{Error, Uuid};

/// Chunks are small, since hyper keeps 16 of them for a client that does not read.
const CHUNK_BYTES: usize = 4 << 10;
/// An answer up to this size is handed over whole.
const WHOLE_BYTES: usize = 16 * CHUNK_BYTES;
/// A buffer older than this may be dropped even while it is being read.
const LONGEST_HOLD: Duration = Duration::from_secs(60);
/// How many timer ticks make up `Buffers::grace`. On a server too busy to write to its clients,
/// ticks come late too, so the server's own delay is not held against the clients.
const GRACE_TICKS: u32 = 5;

pub(in crate::http) struct Buffers {
    pool: Arc<Pool>,
    /// A buffer that has not been read for this long may be dropped.
    grace: Duration,
    by_key: Mutex<HashMap<Uuid, Weak<Buffer>>>,
    /// The sizes of the buffers that readers are waiting to make, so that other readers need not
    /// measure the same item.
    wanted: Mutex<HashMap<Uuid, Weak<usize>>>,
    stored: Notify,
}

/// Bytes that any number of readers share.
pub(in crate::http) struct Buffer {
    pub key: Uuid,
    pub size: usize,
    made: Instant,
    /// `None` once the content has been dropped to free memory.
    content: Mutex<Option<Content>>,
}

struct Content {
    bytes: Vec<u8>,
    permit: MemoryPermit,
    /// The ticks since the buffer was last read.
    idle_ticks: u32,
}

/// The memory of one answer while it is made.
pub(in crate::http) struct Reservation {
    buffers: Arc<Buffers>,
    permit: MemoryPermit,
    /// How many of the permit's bytes are in use.
    filled: usize,
}

impl Buffers {
    pub(super) fn new(pool: Arc<Pool>, grace: Duration) -> Arc<Self> {
        Arc::new(Self {
            pool,
            grace,
            by_key: Mutex::default(),
            wanted: Mutex::default(),
            stored: Notify::new(),
        })
    }

    pub(in crate::http) fn reservation(self: &Arc<Self>, holder: Holder) -> Reservation {
        Reservation { buffers: Arc::clone(self), permit: self.pool.empty_permit(holder), filled: 0 }
    }

    pub(in crate::http) fn find(&self, key: Uuid) -> Option<Arc<Buffer>> {
        let buffer = self.by_key.lock().get(&key)?.upgrade()?;
        buffer.content.lock().as_mut()?.idle_ticks = 0;
        Some(buffer)
    }

    pub(in crate::http) fn wanted_size(&self, key: Uuid) -> Option<usize> {
        self.wanted.lock().get(&key)?.upgrade().as_deref().copied()
    }

    fn note_wanted(&self, key: Uuid, size: usize) -> Arc<usize> {
        let mut wanted = self.wanted.lock();
        wanted.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let size = Arc::new(size);
            wanted.retain(|_, other| other.strong_count() > 0);
            wanted.insert(key, Arc::downgrade(&size));
            size
        })
    }

    async fn wait_for(&self, key: Uuid, size: usize) -> Arc<Buffer> {
        let _wanted = self.note_wanted(key, size);
        loop {
            let mut stored = pin!(self.stored.notified());
            stored.as_mut().enable();
            match self.find(key) {
                Some(buffer) => return buffer,
                None => stored.await,
            }
        }
    }

    /// Drops the stalest buffer among those of callers who hold at least as much as `holder`.
    fn drop_one_for(&self, holder: Holder) -> bool {
        let own = self.pool.used_by(holder);
        let staleness = |buffer: Arc<Buffer>| {
            let (owner, ticks) =
                buffer.content.lock().as_ref().map(|one| (one.permit.holder, one.idle_ticks))?;
            // A reader who takes a chunk now and then must not keep the memory forever either.
            let is_stale = ticks >= GRACE_TICKS || buffer.made.elapsed() > LONGEST_HOLD;
            (is_stale && self.pool.used_by(owner) >= own).then_some((ticks, buffer))
        };
        let by_key = self.by_key.lock();
        let stale = by_key.values().filter_map(Weak::upgrade).filter_map(staleness);
        let stalest = stale.max_by_key(|(ticks, _)| *ticks);
        drop(by_key);
        stalest.is_some_and(|(_, buffer)| buffer.content.lock().take().is_some())
    }
}

impl Buffer {
    /// Up to `size` bytes from `offset` on, unless the buffer has been dropped.
    pub(in crate::http) fn chunk(&self, offset: usize, size: usize) -> Option<Bytes> {
        let mut content = self.content.lock();
        let content = content.as_mut()?;
        content.idle_ticks = 0;
        let bytes = content.bytes.get(offset..self.size.min(offset + size))?;
        // A slice, unlike a copy, would keep the whole buffer alive.
        Some(Bytes::copy_from_slice(bytes))
    }
}

async fn count_ticks(buffer: Weak<Buffer>, tick: Duration) -> Option<()> {
    loop {
        tokio::time::sleep(tick).await;
        let buffer = buffer.upgrade()?;
        let mut content = buffer.content.lock();
        let ticks = &mut content.as_mut()?.idle_ticks;
        *ticks = ticks.saturating_add(1);
    }
}

impl Reservation {
    /// A new, empty reservation for the same caller.
    pub(in crate::http) fn another(&self) -> Self {
        self.buffers.reservation(self.permit.holder)
    }

    /// As [`Reservation::reserve`], but gives `false` instead of waiting.
    pub(in crate::http) fn try_reserve(&mut self, bytes: usize) -> bool {
        let buffers = &self.buffers;
        let holder = self.permit.holder;
        self.permit.try_grow(self.filled + bytes, || buffers.drop_one_for(holder))
    }

    /// Counts this many more bytes, if the memory is free now.
    pub(in crate::http) fn try_add(&mut self, bytes: usize) -> bool {
        let fits = self.try_reserve(bytes);
        self.filled += if fits { bytes } else { 0 };
        fits
    }

    /// Waits until [`Reservation::try_add`] would take this many bytes.
    pub(in crate::http) async fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        let buffers = &self.buffers;
        let holder = self.permit.holder;
        self.permit.grow(self.filled + bytes, || buffers.drop_one_for(holder)).await
    }

    /// As [`Reservation::reserve`], but gives the buffer with `key` if another reader stores it
    /// first.
    pub(in crate::http) async fn reserve_or_find(
        &mut self,
        bytes: usize,
        key: Uuid,
    ) -> Result<Option<Arc<Buffer>>, Error> {
        let buffers = Arc::clone(&self.buffers);
        tokio::select! {
            biased;
            buffer = buffers.wait_for(key, bytes) => Ok(Some(buffer)),
            outcome = self.reserve(bytes) => outcome.map(|()| None),
        }
    }

    /// Counts `bytes` in all, even past the caller's share.
    pub(in crate::http) fn fill_to(&mut self, bytes: usize) {
        self.filled = bytes;
        self.permit.set(self.permit.bytes().max(bytes));
    }

    /// Counts this many more bytes, even past the caller's share.
    pub(in crate::http) fn add(&mut self, bytes: usize) {
        self.fill_to(self.filled + bytes);
    }

    pub(in crate::http) fn filled(&self) -> usize {
        self.filled
    }

    /// Keeps `bytes` for as long as they have a reader, or until others need the memory.
    pub(in crate::http) fn store(mut self, key: Uuid, mut bytes: Vec<u8>) -> Arc<Buffer> {
        bytes.shrink_to_fit();
        let size = bytes.len();
        let now = Instant::now();
        self.permit.set(size);
        let content = Mutex::new(Some(Content { bytes, permit: self.permit, idle_ticks: 0 }));
        let mut by_key = self.buffers.by_key.lock();
        // Another reader may have stored the same key meanwhile, and then its buffer is used. Every
        // buffer has to be in `by_key`, or it could never be dropped to free memory.
        let twin = by_key.get(&key).and_then(Weak::upgrade);
        if let Some(twin) = twin.filter(|twin| twin.content.lock().is_some()) {
            return twin;
        }
        let buffer = Arc::new(Buffer { key, size, made: now, content });
        by_key.retain(|_, other| other.strong_count() > 0);
        by_key.insert(key, Arc::downgrade(&buffer));
        self.buffers.stored.notify_waiters();
        tokio::spawn(count_ticks(Arc::downgrade(&buffer), self.buffers.grace / GRACE_TICKS));
        buffer
    }

    /// A response with this body, and no content type.
    pub(in crate::http) fn respond(self, bytes: impl Into<Bytes>) -> Response {
        let bytes: Bytes = bytes.into();
        if bytes.len() <= WHOLE_BYTES {
            return Response::new(bytes.into());
        }
        let buffer = self.store(Uuid::new_v4(), bytes.into());
        let length = [(header::CONTENT_LENGTH, buffer.size)];
        let chunks = (0..buffer.size).step_by(CHUNK_BYTES).map(move |offset| {
            buffer
                .chunk(offset, CHUNK_BYTES)
                .ok_or("the answer was read too slowly, and its memory was needed")
        });
        (length, Body::from_stream(stream::iter(chunks))).into_response()
    }
}
